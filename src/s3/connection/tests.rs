//! Which setting wins. Nothing here makes a request.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use super::*;

const KEYS: &str = "AWS_ACCESS_KEY_ID=id AWS_SECRET_ACCESS_KEY=secret";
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

[profile role]
role_arn = arn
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
    let resolved = Connection::resolve(&variables(Some(home), settings), remembered, false);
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

    let of_the_machine = Connection::resolve(&variables(Some(&home), ""), None, true).unwrap();
    assert!(of_the_machine.keys.is_none());
    let nothing = Connection::resolve(&variables(None, ""), None, false);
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
    for (name, why) in [("role", "role_arn"), ("typo", "it is missing")] {
        let error = resolve(&home, &format!("AWS_PROFILE={name}"), None).unwrap_err();
        assert!(error.to_string().contains(why), "{error}");
    }
    assert!(resolve(&home, &format!("{KEYS} AWS_PROFILE=typo"), None).is_err());
}

#[test]
fn a_remembered_file_that_others_can_change_is_left_out() {
    let home = home();
    let remembered = resolve(&home, "AWS_PROFILE=nested", None).unwrap();
    let at_boot = || Connection::resolve(&variables(None, ""), Some(&remembered), false);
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
