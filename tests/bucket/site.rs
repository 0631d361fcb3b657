//! A machine with a directory, a mount point and a line to the bucket.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::{env, fs};

use serde_json::Value;

use crate::bucket::proxy::Proxy;
use crate::bucket::server::{BUCKET, KEY_ID, SECRET, server};
use crate::support;

pub struct Site {
    local: support::Site,
    pub proxy: Proxy,
    pub prefix: Arc<Prefix>,
    pub remote: String,
}

/// A place in the bucket, which is emptied when its last site has gone.
pub struct Prefix(pub String);

impl Drop for Prefix {
    fn drop(&mut self) {
        server()
            .list(&self.0)
            .keys()
            .for_each(|name| server().delete(name));
    }
}

impl Deref for Site {
    type Target = support::Site;

    fn deref(&self) -> &support::Site {
        &self.local
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.proxy.heal();
    }
}

impl Site {
    pub fn new() -> Site {
        Site::at(Arc::new(Prefix(format!(
            "{:016x}/a store+é%20",
            getrandom::u64().unwrap()
        ))))
    }

    pub fn mounted(flags: &[&str]) -> Site {
        let site = Site::new();
        site.mount(flags);
        site
    }

    /// Another machine that uses the same bucket.
    pub fn elsewhere(&self) -> Site {
        Site::at(self.prefix.clone())
    }

    fn at(prefix: Arc<Prefix>) -> Site {
        let (local, proxy) = (support::Site::new(), Proxy::start());
        let remote = format!("s3://{BUCKET}/{}", prefix.0);
        let mut site = Site {
            local,
            proxy,
            prefix,
            remote,
        };
        // Whatever the user has set must not lead a test to another server.
        let is_in_the_way = |name: &String| name.starts_with("AWS_");
        site.local
            .without
            .extend(env::vars().map(|(name, _)| name).filter(is_in_the_way));
        let endpoint = site.endpoint();
        site.set("AWS_ENDPOINT_URL", &endpoint);
        site.set("AWS_METADATA_ENDPOINT", &endpoint);
        site.set("AWS_ACCESS_KEY_ID", KEY_ID);
        site.set("AWS_SECRET_ACCESS_KEY", SECRET);
        site.set("NO_PROXY", "*");
        let home = site.outside("home");
        site.set("HOME", home.to_str().unwrap());
        site
    }

    pub fn set(&mut self, variable: &str, value: &str) {
        self.local.environment.push((variable.into(), value.into()));
    }

    pub fn unset(&mut self, variable: &str) {
        self.local.environment.retain(|(name, _)| name != variable);
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.proxy.port)
    }

    fn with_remote<'a>(&'a self, flags: &[&'a str]) -> Vec<&'a str> {
        [&["--remote", &self.remote], flags].concat()
    }

    #[track_caller]
    pub fn mount(&self, flags: &[&str]) {
        self.local.mount(&self.with_remote(flags));
    }

    pub fn mount_in_foreground(&self, flags: &[&str]) -> Child {
        self.mount_with_log(flags, Stdio::inherit())
    }

    pub fn mount_with_log(&self, flags: &[&str], log: impl Into<Stdio>) -> Child {
        self.local.mount_with_log(&self.with_remote(flags), log)
    }

    /// The one line of a mount that must fail.
    #[track_caller]
    pub fn mount_refused(&self, flags: &[&str]) -> String {
        self.refused(
            &[&["mount", "store", "mnt"], &self.with_remote(flags)[..]].concat(),
            1,
        )
    }

    /// With an empty directory, so that all has to come from the bucket.
    #[track_caller]
    pub fn remount(&self, flags: &[&str]) {
        self.unmount();
        fs::remove_dir_all(&self.store).unwrap();
        self.mount(flags);
    }

    pub fn report(&self) -> Value {
        self.stats()["bucket"].take()
    }

    /// The directory's `bucket.json`.
    pub fn remembered(&self) -> Value {
        serde_json::from_slice(&fs::read(self.store.join("bucket.json")).unwrap()).unwrap()
    }

    pub fn figure(&self, key: &str) -> u64 {
        self.report()[key].as_u64().unwrap()
    }

    pub fn await_publishing(&self) {
        support::eventually("the bucket has all", || self.report()["lag_seconds"] == 0.0);
    }

    /// The objects in a directory of the store's part of the bucket, or with "" all of them.
    pub fn objects(&self, directory: &str) -> BTreeMap<String, u64> {
        server().list(&format!("{}/{directory}", self.prefix.0))
    }

    /// The name of the largest object in that directory.
    pub fn largest(&self, directory: &str) -> String {
        let objects = self.objects(directory).into_iter();
        objects.max_by_key(|(_, size)| *size).unwrap().0
    }

    pub fn bucket_usage(&self) -> u64 {
        self.objects("").values().sum()
    }
}

pub fn write_and_sync(path: &std::path::Path, bytes: &[u8]) -> std::io::Result<()> {
    fs::write(path, bytes)?;
    fs::File::open(path)?.sync_all()
}
