//! Keys that a service gives. The proxy plays STS, SSO and the cloud's metadata service.

use std::fs;
use std::sync::Arc;

use parking_lot::Mutex;
use sha1::{Digest, Sha1};

use crate::Site;
use crate::bucket::credentials::{header, takes_any_token, with_profile};
use crate::bucket::proxy::Fault;

const ROLE: &str = "role_arn = arn:aws:iam::123456789012:role/backup";
const MACHINE: &str = r#"{"AccessKeyId": "MACHINE", "SecretAccessKey": "s", "Token": "t", "Expiration": "2099-01-01T00:00:00Z"}"#;
const SSO: &str = r#"{"roleCredentials": {"accessKeyId": "PERSON", "secretAccessKey": "s", "sessionToken": "t", "expiration": 4070908800000}}"#;

fn assumed(action: &str) -> &'static str {
    let keys = "<AccessKeyId>THE_ROLES_OWN_KEY</AccessKeyId><SecretAccessKey>s</SecretAccessKey>\
        <SessionToken>t</SessionToken><Expiration>2099-01-01T00:00:00Z</Expiration>";
    let result = format!("<{action}Result><Credentials>{keys}</Credentials></{action}Result>");
    format!("<{action}Response>{result}</{action}Response>").leak()
}

/// Notes who asks which service, leaving out repetitions.
fn play_services(site: &mut Site) -> Arc<Mutex<Vec<String>>> {
    site.set("AWS_ENDPOINT_URL_SSO", &site.endpoint());
    let calls = Arc::new(Mutex::new(Vec::new()));
    let noted = calls.clone();
    site.proxy.set(move |request| {
        let signer = header(request, "authorization").split(['=', '/']).nth(1);
        let who = signer.unwrap_or(header(request, "x-amz-sso_bearer_token"));
        let (service, answer) = match &*request.target {
            "/" => ("web", Some(assumed("AssumeRoleWithWebIdentity"))),
            it if it.starts_with("/?Action=AssumeRole&") => ("sts", Some(assumed("AssumeRole"))),
            it if it.starts_with("/federation/") => ("sso", Some(SSO)),
            it if it.ends_with("/security-credentials/name") => ("cloud", Some(MACHINE)),
            it if it.starts_with("/latest/") => ("cloud", Some("name")),
            _ => ("s3", None),
        };
        let mut noted = noted.lock();
        noted.push(format!("{service} {who}").trim().to_owned());
        noted.dedup();
        answer.map_or(Fault::None, |text| Fault::Page(200, text))
    });
    calls
}

#[test]
fn the_bucket_is_reached_with_the_keys_of_a_role_or_of_sso() {
    if !takes_any_token() {
        return;
    }
    let keys = "aws_access_key_id = USER\naws_secret_access_key = s";
    let sso = "sso_session = work\nsso_account_id = 123456789012\nsso_role_name = backup\n\
        [sso-session work]\nsso_region = us-east-1\nsso_start_url = http://127.0.0.1/start";
    let as_role = "s3 THE_ROLES_OWN_KEY";
    for (settings, flags, expected) in [
        (
            format!("{ROLE}\nsource_profile = offsite\n{keys}"),
            "",
            &["sts USER", as_role][..],
        ),
        (sso.into(), "", &["sso signed-in", "s3 PERSON"]),
        (
            format!(
                "{ROLE}\nsource_profile = second\n[profile second]\n{ROLE}\nsource_profile = me\n[profile me]\n{sso}"
            ),
            "",
            &[
                "sso signed-in",
                "sts PERSON",
                "sts THE_ROLES_OWN_KEY",
                as_role,
            ],
        ),
        (
            format!("{ROLE}\nweb_identity_token_file = token"),
            "",
            &["web", as_role],
        ),
        (
            format!("{ROLE}\ncredential_source = Ec2InstanceMetadata"),
            "--instance-credentials",
            &["cloud", "sts MACHINE", as_role],
        ),
        (
            String::new(),
            "--instance-credentials",
            &["cloud", "s3 MACHINE"],
        ),
    ] {
        let mut site = with_profile(Site::new(), &settings);
        let calls = play_services(&mut site);
        let cache = site.outside("home/.aws/sso/cache");
        fs::create_dir_all(&cache).unwrap();
        let token = r#"{"accessToken": "signed-in", "expiresAt": "2099-01-01T00:00:00Z"}"#;
        fs::write(
            cache.join(hex::encode(Sha1::digest("work")) + ".json"),
            token,
        )
        .unwrap();
        fs::write(site.outside("token"), "a token").unwrap();
        site.back_up("a", b"content", flags);
        for round in calls.lock().chunks(expected.len()) {
            assert_eq!(round, expected, "{settings}");
        }
    }
}

#[test]
fn a_directory_remembers_where_its_role_is_assumed_and_a_refusal_is_not_quoted() {
    if !takes_any_token() {
        return;
    }
    // Were it forgotten, the profile's server would be asked, which is on loopback too.
    let wrong = Site::new();
    let strays = wrong.proxy.record();
    let settings = format!(
        "{ROLE}\nsource_profile = offsite\naws_access_key_id = USER\naws_secret_access_key = s\nendpoint_url = {}",
        wrong.endpoint()
    );
    let mut site = with_profile(Site::new(), &settings);
    play_services(&mut site);
    site.ok(&site.words("init store --remote S3"));
    site.unset("AWS_ENDPOINT_URL");
    site.ok(&["stats", "store"]);
    assert!(strays.lock().is_empty());

    let refusal = "<ErrorResponse><Error><Code>AccessDenied</Code><Message>hush</Message></Error></ErrorResponse>";
    site.proxy.set(move |_| Fault::Page(403, refusal));
    let message = site.refused(&["stats", "store"], 1);
    assert!(
        message.contains("AccessDenied") && !message.contains("hush"),
        "{message}"
    );
}
