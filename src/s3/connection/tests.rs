//! Which setting wins. Nothing here makes a request.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use tempfile::TempDir;

use super::credentials::KeySource;
use super::profile::Profile;
use super::{Connection, Variables};
use crate::s3::error::{Error, Result};

const KEYS: &str = "AWS_ACCESS_KEY_ID=id AWS_SECRET_ACCESS_KEY=secret";
const TIMEOUT: Duration = Duration::from_secs(30);
const CONFIG: &str = "\
[default]
region = eu-north-1
endpoint_url = http://127.0.0.1:1/

# A comment.
[profile nested]
services = local
endpoint_url = http://127.0.0.1:9
credential_process = print-keys --tag '#1;2'

[services local]
s3 =
  endpoint_url = http://127.0.0.1:2

[profile 'two words']
region = quoted
credential_process = print-keys

[profile browser]
login_session = arn
";

fn home() -> TempDir {
    let home = tempfile::tempdir().unwrap();
    let aws = home.path().join(".aws");
    fs::create_dir(&aws).unwrap();
    let keys = "[default]\r\naws_access_key_id=id\r\naws_secret_access_key = secret\r\n";
    fs::write(aws.join("config"), CONFIG).unwrap();
    fs::write(aws.join("credentials"), keys).unwrap();
    for (path, mode) in [("", 0o700), ("config", 0o600), ("credentials", 0o600)] {
        fs::set_permissions(aws.join(path), fs::Permissions::from_mode(mode)).unwrap();
    }
    home
}

fn variables(home: Option<&TempDir>, settings: &str) -> Variables {
    let pairs = settings.split(' ').filter_map(|it| it.split_once('='));
    Variables {
        values: pairs.map(|(it, is)| (it.into(), is.into())).collect(),
        home: home.map(|home| home.path().into()),
    }
}

fn resolve(home: &TempDir, settings: &str, remembered: Option<&Connection>) -> Result<Connection> {
    let resolved =
        Connection::resolve(&variables(Some(home), settings), remembered, false, TIMEOUT);
    resolved.map(|resolved| resolved.connection)
}

fn place(connection: &Connection) -> (&str, &str) {
    (connection.server(), &connection.region)
}

#[test]
fn a_variable_wins_over_what_is_remembered_and_that_over_the_profile() {
    let home = home();
    let of_profile = resolve(&home, "", None).unwrap();
    assert_eq!(place(&of_profile), ("http://127.0.0.1:1", "eu-north-1"));
    let settings = "AWS_ENDPOINT_URL=http://127.0.0.1:3 AWS_DEFAULT_REGION=here";
    let named = resolve(&home, settings, Some(&of_profile)).unwrap();
    assert_eq!(place(&named), ("http://127.0.0.1:3", "here"));
    for settings in ["", KEYS, "AWS_PROFILE=nested"] {
        let later = resolve(&home, settings, Some(&named)).unwrap();
        assert_eq!(place(&later), place(&named));
    }
    assert!(resolve(&home, "AWS_ENDPOINT_URL=", Some(&named)).is_err());
}

#[test]
fn keys_from_elsewhere_leave_an_unnamed_profile_out() {
    let home = home();
    let amazon = resolve(&home, KEYS, None).unwrap();
    assert_eq!(place(&amazon), ("Amazon S3", "us-east-1"));
    let later = resolve(&home, "", Some(&amazon)).unwrap();
    assert_eq!(place(&later), place(&amazon));

    let of_the_machine =
        Connection::resolve(&variables(Some(&home), ""), None, true, TIMEOUT).unwrap();
    assert!(of_the_machine.keys.is_none());
    let nothing = Connection::resolve(&variables(None, ""), None, false, TIMEOUT);
    assert!(matches!(nothing, Err(Error::NoCredentials)));
}

#[test]
fn a_profile_is_read_as_the_aws_tools_write_it() {
    let home = home();
    let nested = resolve(&home, "AWS_PROFILE=nested", None).unwrap();
    assert_eq!(place(&nested), ("http://127.0.0.1:2", "us-east-1"));
    let profile = Profile::read(&nested.profile.unwrap()).unwrap();
    let command = profile.get("credential_process");
    assert_eq!(command, Some("print-keys --tag '#1;2'"));
    let mut quoted = variables(Some(&home), "");
    quoted
        .values
        .insert("AWS_PROFILE".into(), "two words".into());
    let quoted = Connection::resolve(&quoted, None, false, TIMEOUT).unwrap();
    assert_eq!(quoted.connection.region, "quoted");
    for (name, why) in [("browser", "login_session"), ("typo", "it is missing")] {
        let error = resolve(&home, &format!("AWS_PROFILE={name}"), None).unwrap_err();
        assert!(error.to_string().contains(why), "{error}");
    }
    assert!(resolve(&home, &format!("{KEYS} AWS_PROFILE=typo"), None).is_err());
}

#[test]
fn a_remembered_file_that_others_can_change_is_left_out() {
    let home = home();
    let remembered = resolve(&home, "AWS_PROFILE=nested", None).unwrap();
    let at_boot = || Connection::resolve(&variables(None, ""), Some(&remembered), false, TIMEOUT);
    assert_eq!(at_boot().unwrap().connection, remembered);
    for (path, open, closed) in [(".aws/config", 0o666, 0o600), (".aws", 0o777, 0o700)] {
        let set = |mode| {
            fs::set_permissions(home.path().join(path), fs::Permissions::from_mode(mode)).unwrap();
        };
        set(open);
        assert!(matches!(at_boot(), Err(Error::Profile { .. })), "{path}");
        set(closed);
    }
}

/// The region and the access key that these files and variables give.
fn identity(
    config: impl AsRef<[u8]>,
    credentials: &str,
    settings: &str,
) -> Result<(String, String)> {
    let home = home();
    fs::write(home.path().join(".aws/config"), config).unwrap();
    fs::write(home.path().join(".aws/credentials"), credentials).unwrap();
    let resolved = Connection::resolve(&variables(Some(&home), settings), None, false, TIMEOUT)?;
    let Some(KeySource::Profile(issuer)) = resolved.keys else {
        panic!("no profile gives the keys");
    };
    Ok((resolved.connection.region, issuer.issue()?.0.key_id))
}

fn keys(title: &str, id: &str) -> String {
    format!("[{title}]\naws_access_key_id = {id}\naws_secret_access_key = s\n")
}

#[test]
fn the_keys_are_those_that_the_aws_tools_would_sign_with() {
    let process = r#"credential_process = echo '{"Version": 1, "AccessKeyId": "PROCESS", "SecretAccessKey": "s"}'"#;
    let both = keys("default", "CONFIG") + process;
    let two = keys("default", "DEFAULT") + &keys("work", "WORK");
    for (config, credentials, settings, expected) in [
        (&*both, "", "", "PROCESS"),
        (&both, &two, "", "DEFAULT"),
        (&keys("profile default", "CONFIG"), "", "", "CONFIG"),
        ("", &two, "AWS_DEFAULT_PROFILE=work", "WORK"),
        (
            "",
            &two,
            "AWS_DEFAULT_PROFILE=work AWS_PROFILE=default",
            "DEFAULT",
        ),
    ] {
        assert_eq!(identity(config, credentials, settings).unwrap().1, expected);
    }
    let as_pod = identity("", &two, "AWS_WEB_IDENTITY_TOKEN_FILE=/token");
    assert!(matches!(as_pod, Err(Error::WebIdentity)));
}

#[test]
fn a_config_file_counts_whatever_its_line_ends_or_else_is_refused_by_name() {
    let config = "# Mine.\n[profile attic] # upstairs\nregion = home-1\n";
    let (credentials, attic) = (keys("attic", "A"), "AWS_PROFILE=attic");
    for (start, end) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r")] {
        let [config, credentials] =
            [config, &credentials].map(|it| start.to_owned() + &it.replace('\n', end));
        assert_eq!(
            identity(config, &credentials, attic).unwrap(),
            ("home-1".into(), "A".into())
        );
    }
    let utf16 = "\u{feff}".encode_utf16().chain(config.encode_utf16());
    let utf16: Vec<u8> = utf16.flat_map(u16::to_le_bytes).collect();
    let twice = "[default]\nregion = a\n[profile default]\nregion = b\n";
    for (config, credentials, settings, why) in [
        (&utf16[..], &*credentials, attic, "config: it is not UTF-8"),
        (
            b"[attic]\nregion = home-1",
            &credentials,
            attic,
            "must be [profile attic]",
        ),
        (
            config.as_bytes(),
            &keys("profile attic", "A"),
            attic,
            "must be [attic]",
        ),
        (
            b"[DEFAULT]\nregion = home-1",
            &credentials,
            attic,
            "[DEFAULT]",
        ),
        (twice.as_bytes(), &keys("default", "A"), "", "has both"),
        (b"", &keys("attic", "'A'"), attic, "in quotes"),
        (b"region = home-1", &credentials, attic, "on line 1"),
        (
            b"",
            &credentials,
            "AWS_PROFILE=attic AWS_CONFIG_FILE=~/gone",
            "/gone",
        ),
    ] {
        let error = identity(config, credentials, settings)
            .unwrap_err()
            .to_string();
        assert!(error.contains(why), "{error}");
    }
}

#[test]
fn what_changes_the_requests_is_remembered_until_it_is_emptied_and_no_secret_is() {
    let home = home();
    let settings =
        "AWS_SERVER_SIDE_ENCRYPTION=aws:kms AWS_SSE_KMS_KEY_ID=k AWS_SSE_CUSTOMER_KEY_BASE64=hush";
    let first = resolve(&home, settings, None).unwrap();
    assert!(!serde_json::to_string(&first).unwrap().contains("hush"));
    let headers = |settings| resolve(&home, settings, Some(&first))?.headers_for_copy();
    assert_eq!(
        headers("").unwrap().unwrap()["x-amz-server-side-encryption-aws-kms-key-id"],
        "k"
    );
    assert!(
        headers("AWS_SERVER_SIDE_ENCRYPTION=")
            .unwrap()
            .unwrap()
            .is_empty()
    );

    let hosted = "AWS_VIRTUAL_HOSTED_STYLE_REQUEST=true AWS_ENDPOINT_URL=http://data.localhost";
    let hosted = resolve(&home, hosted, None).unwrap();
    assert!(hosted.require_host_of("data").is_ok() && hosted.require_host_of("dat").is_err());
}
