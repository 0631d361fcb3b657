//! `https`, and the certificates that it needs.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::Site;
use crate::bucket::server::server;
use crate::support::*;

/// A site whose server has a certificate from `ca.pem`, and the count of its connections.
fn site_with_https() -> (Site, Arc<AtomicUsize>) {
    let mut site = Site::new();
    site.sh(r#"cd "$OUT"
        new() { openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj "/CN=$1" -keyout "$1.key" -out "$1.pem" "${@:2}"; }
        new ca; new other
        new server -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"#);
    // Starting it chooses the cryptography for this process.
    server();
    let provider = CryptoProvider::get_default().unwrap().clone();
    let certificate = CertificateDer::from_pem_file(site.outside("server.pem")).unwrap();
    let key = PrivateKeyDer::from_pem_file(site.outside("server.key")).unwrap();
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate], key);
    let (port, connections) = site.proxy.listen_for_tls(Arc::new(config.unwrap()));
    site.set("AWS_ENDPOINT_URL", &format!("https://127.0.0.1:{port}"));
    (site, connections)
}

fn take_system_roots_away(site: &mut Site) {
    fs::create_dir(site.outside("no-roots")).unwrap();
    site.set("SSL_CERT_FILE", "/dev/null");
    site.set("SSL_CERT_DIR", "no-roots");
}

#[test]
fn https_works_with_a_bundle_at_a_relative_path() {
    let (mut site, connections) = site_with_https();
    take_system_roots_away(&mut site);
    site.set("AWS_CA_BUNDLE", "ca.pem");
    let data = noise(1, 2_000_000);
    site.mount(&[]);
    fs::write(site.path("file"), &data).unwrap();
    site.remount(&["--bwlimit", "100M"]);
    assert_holds(&site.path("file"), &data);

    // Limited uploads have a client of their own, and the directory remembers the bundle.
    site.unmount();
    site.unset("AWS_CA_BUNDLE");
    site.mount(&[]);
    let data = noise(2, 200_000);
    fs::write(site.path("file"), &data).unwrap();
    site.set("AWS_CA_BUNDLE", "ca.pem");
    site.remount(&[]);
    assert_holds(&site.path("file"), &data);
    assert!(connections.load(SeqCst) > 0);
}

#[test]
fn a_certificate_that_is_not_trusted_fails_at_the_first_attempt() {
    let (mut site, connections) = site_with_https();
    site.set("AWS_CA_BUNDLE", "other.pem");
    let message = site.mount_refused(&[]);
    assert!(
        message.contains("certificate") && message.contains("not trusted"),
        "{message}"
    );
    assert_eq!(connections.load(SeqCst), 1);
    for (bundle, cause) in [
        ("missing", "no such file"),
        ("ca.key", "no PEM certificate"),
    ] {
        site.set("AWS_CA_BUNDLE", bundle);
        let message = site.mount_refused(&[]);
        assert!(
            message.contains("AWS_CA_BUNDLE") && message.contains(cause),
            "{message}"
        );
    }
}

#[test]
fn a_machine_without_roots_is_told_so_for_https_and_needs_none_for_http() {
    let (mut site, _) = site_with_https();
    take_system_roots_away(&mut site);
    let message = site.mount_refused(&[]);
    assert!(message.contains("ca-certificates"), "{message}");

    let mut site = Site::new();
    take_system_roots_away(&mut site);
    site.mount(&[]);
}
