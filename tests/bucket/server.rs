//! The S3 server that all tests share, and a look at what it holds.

use std::collections::BTreeMap;
use std::env;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;

use futures_util::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;

pub const BUCKET: &str = "dedupfs-test";
pub const KEY_ID: &str = "dedupfs-test-key";
pub const SECRET: &str = "a-secret-that-must-not-get-out";

pub struct Server {
    pub port: u16,
    /// It ends with this process, which closes its standard input.
    moto: Option<Child>,
    s3: AmazonS3,
    runtime: Runtime,
}

pub fn server() -> &'static Server {
    static SERVER: OnceLock<Server> = OnceLock::new();
    SERVER.get_or_init(|| {
        let mut port = env::var("DEDUPFS_TEST_S3").unwrap_or_default();
        let moto = port.is_empty().then(|| {
            let mut moto = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tools/moto"));
            let mut moto = moto
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .unwrap();
            BufReader::new(moto.stdout.take().unwrap())
                .read_line(&mut port)
                .unwrap();
            moto
        });
        let port = port.trim().parse().expect("the S3 server starts");
        #[expect(
            deprecated,
            reason = "the client needs some provider, and uses no TLS here"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let s3 = AmazonS3Builder::new()
            .with_endpoint(format!("http://127.0.0.1:{port}"))
            .with_allow_http(true)
            .with_bucket_name(BUCKET)
            .with_access_key_id(KEY_ID)
            .with_secret_access_key(SECRET);
        Server {
            port,
            moto,
            s3: s3.build().unwrap(),
            runtime: Runtime::new().unwrap(),
        }
    })
}

impl Server {
    /// moto does not, so a proxy may change what a request has signed.
    pub fn checks_signatures(&self) -> bool {
        self.moto.is_none()
    }

    /// Makes a request that moto takes unsigned, and gives its answer.
    pub fn ask(&self, method: &str, target: &str, body: &str) -> String {
        let url = format!("http://127.0.0.1:{}/{target}", self.port);
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()
            .unwrap();
        let request = client
            .request(method.parse().unwrap(), url)
            .body(body.to_owned());
        let request = request
            .header("authorization", "any")
            .header("content-type", "text/plain");
        let answer = async { request.send().await?.error_for_status()?.text().await };
        self.runtime.block_on(answer).unwrap()
    }

    /// The names under `prefix`, with their sizes.
    pub fn list(&self, prefix: &str) -> BTreeMap<String, u64> {
        let listing = self.s3.list(Some(&path(prefix))).try_collect::<Vec<_>>();
        let listing = self.runtime.block_on(listing).unwrap().into_iter();
        listing
            .map(|found| (found.location.to_string(), found.size))
            .collect()
    }

    pub fn get(&self, name: &str) -> Vec<u8> {
        let get = async { self.s3.get(&path(name)).await?.bytes().await };
        self.runtime.block_on(get).unwrap().into()
    }

    pub fn put(&self, name: &str, bytes: Vec<u8>) {
        self.runtime
            .block_on(self.s3.put(&path(name), bytes.into()))
            .unwrap();
    }

    pub fn delete(&self, name: &str) {
        self.runtime.block_on(self.s3.delete(&path(name))).unwrap();
    }
}

fn path(name: &str) -> Path {
    Path::parse(name).unwrap()
}
