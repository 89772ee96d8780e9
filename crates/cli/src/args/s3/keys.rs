//! Where the S3 keys come from. Keys that expire or are rotated are read again from that place, and never from another.

use std::path::PathBuf;
use std::sync::Arc;

use pgthaw_storage::{Credentials, Keys};

use super::profile::ProfilePlace;
use super::{S3Settings, SECRETS, process, read_file, variable, variables_of};
use crate::error::{Error, Result};
use crate::values;

const AMAZON_VARIABLES: [&str; 3] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
const PROFILE_SETTINGS: [&str; 3] = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];
/// The ways of a profile to get keys that only AWS's own tools can follow.
const UNSUPPORTED: [&str; 4] = ["role_arn", "sso_session", "sso_start_url", "login_session"];

/// In the order of their rank.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Instance,
    File,
    OwnVariables,
    AmazonVariables,
    Profile,
}

fn no_keys() -> Error {
    Error::Failed(
        "S3 needs an access key and a secret key\nhint: give --s3-config-file, or set PG_PROBACKUP_S3_ACCESS_KEY and \
         PG_PROBACKUP_S3_SECRET_ACCESS_KEY; PG_PROBACKUP_S3_INSTANCE_CREDENTIALS=on uses this machine's role"
            .into(),
    )
}

fn checked(keys: Keys) -> Result<Keys> {
    if keys.token.iter().chain([&keys.key_id]).any(|text| !text.chars().all(|c| c.is_ascii_graphic())) {
        let why = "the S3 access key or token has a space or a character that is not ASCII";
        return Err(Error::Failed(why.into()));
    }
    Ok(keys)
}

fn from_parts(parts: [Option<String>; 3]) -> Result<Keys> {
    let [Some(key_id), Some(secret_key), token] = parts else { return Err(no_keys()) };
    checked(Keys { key_id, secret_key, token, expires: None })
}

/// `directory` is where a `credential_process` runs.
fn from_profile(place: &ProfilePlace, directory: &std::path::Path) -> Result<Keys> {
    let profile = place.read()?.ok_or_else(no_keys)?;
    let name = &place.name;
    if profile.get(PROFILE_SETTINGS[0]).is_some() {
        return from_parts(PROFILE_SETTINGS.map(|setting| profile.get(setting).map(String::from)));
    }
    if let Some(command) = profile.get("credential_process") {
        let failed = |why| Error::Failed(format!("the credential_process of the AWS profile {name:?} {why}"));
        return checked(process::keys(command, directory).map_err(failed)?);
    }
    match UNSUPPORTED.iter().find(|setting| profile.get(setting).is_some()) {
        Some(setting) => Err(Error::Failed(format!(
            "the AWS profile {name:?} gets its keys through {setting}, which pgthaw cannot follow\nhint: use another \
             profile, with credential_process = aws configure export-credentials --format process --profile {}",
            shlex::try_quote(name).unwrap_or_default()
        ))),
        None => Err(no_keys()),
    }
}

/// What the file lacks comes from our variables, as it did at first.
fn from_file(path: &std::path::Path) -> Result<Keys> {
    let mut settings = read_file(path)?;
    from_parts(SECRETS.map(|name| settings.remove(name).or_else(|| variable(variables_of(name)[0]))))
}

fn rereading(keys: Keys, read: impl Fn() -> Result<Keys> + Send + Sync + 'static) -> Credentials {
    Credentials::Keys { keys, reread: Some(Arc::new(move || read().map_err(|error| error.to_string()))) }
}

impl S3Settings {
    pub(super) fn origin_of_keys(&self) -> Result<Origin> {
        let [id, secret, _] = SECRETS.map(|name| self.values.get(name));
        Ok(if self.get("s3-instance-credentials", values::boolean)? == Some(true) {
            Origin::Instance
        } else if id.into_iter().chain(secret).any(|value| value.is_from_file) {
            Origin::File
        } else if id.or(secret).is_some() {
            Origin::OwnVariables
        } else if AMAZON_VARIABLES[..2].iter().any(|name| variable(name).is_some()) {
            Origin::AmazonVariables
        } else {
            Origin::Profile
        })
    }

    /// Paths are fixed now, as a mount in the background leaves its directory.
    pub(super) fn credentials(&self) -> Result<Credentials> {
        let own = || from_parts(SECRETS.map(|name| self.text(name).map(String::from)));
        let fixed = |keys| Credentials::Keys { keys, reread: None };
        // A pipe cannot be read twice.
        let file: Option<PathBuf> = self.file.as_ref().and_then(|file| std::path::absolute(file).ok());
        Ok(match (self.origin_of_keys()?, file.filter(|file| file.is_file())) {
            (Origin::Instance, _) => Credentials::Instance,
            (Origin::File, Some(file)) => rereading(own()?, move || from_file(&file)),
            (Origin::File | Origin::OwnVariables, _) => fixed(own()?),
            (Origin::AmazonVariables, _) => fixed(from_parts(AMAZON_VARIABLES.map(variable))?),
            (Origin::Profile, _) => {
                let place = self.profile_place();
                let directory = std::env::current_dir().unwrap_or_else(|_| "/".into());
                rereading(from_profile(&place, &directory)?, move || from_profile(&place, &directory))
            }
        })
    }

    /// Whether another process would need this one's environment for the keys. A server does not run as root, and so
    /// cannot read root's profile.
    pub fn has_keys_from_environment(&self) -> bool {
        let is_in_file = |name| self.values.get(name).is_some_and(|value| value.is_from_file);
        match self.origin_of_keys() {
            Ok(Origin::Instance) => false,
            Ok(Origin::File) => !is_in_file("access-key") || !is_in_file("secret-key"),
            Ok(Origin::Profile) => nix::unistd::geteuid().is_root(),
            _ => true,
        }
    }
}
