//! The settings for S3. `--s3-option` ranks first, then the configuration file, then pg_probackup3's variables,
//! then AWS's.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use pgthaw_engine::IoContext;
use pgthaw_storage::{Credentials, Notes, Patience, S3Options, Tls};

use super::{absolute_word, cache_directory, spare_cache_directory};
use crate::config::parse_lines;
use crate::error::{Error, Result};
use crate::values;

/// Each setting's name in the file, and its variables.
const SETTINGS: &[(&str, &[&str])] = &[
    ("access-key", &["PG_PROBACKUP_S3_ACCESS_KEY"]),
    ("secret-key", &["PG_PROBACKUP_S3_SECRET_ACCESS_KEY"]),
    ("session-token", &["PG_PROBACKUP_S3_SESSION_TOKEN"]),
    ("s3-instance-credentials", &["PG_PROBACKUP_S3_INSTANCE_CREDENTIALS"]),
    ("s3-host", &["PG_PROBACKUP_S3_HOST"]),
    ("s3-port", &["PG_PROBACKUP_S3_PORT"]),
    ("s3-secure", &["PG_PROBACKUP_S3_HTTPS"]),
    ("s3-endpoint", &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]),
    ("s3-bucket", &["PG_PROBACKUP_S3_BUCKET_NAME"]),
    ("s3-region", &["PG_PROBACKUP_S3_REGION", "AWS_REGION", "AWS_DEFAULT_REGION"]),
    ("s3-buffer-size", &["PG_PROBACKUP_S3_BUFFER_SIZE"]),
    ("s3-max-parts", &["PG_PROBACKUP_S3_MAX_PARTS"]),
    ("s3-retries", &["PG_PROBACKUP_S3_RETRIES"]),
    ("s3-timeout", &["PG_PROBACKUP_S3_TIMEOUT"]),
    ("s3-ignore-cert-ver", &["PG_PROBACKUP_S3_IGNORE_CERT_VER"]),
    ("s3-ca-certificate", &["PG_PROBACKUP_S3_CA_CERTIFICATE", "AWS_CA_BUNDLE"]),
    ("s3-ca-path", &["PG_PROBACKUP_S3_CA_PATH"]),
    ("s3-client-cert", &["PG_PROBACKUP_S3_CLIENT_CERT"]),
    ("s3-client-key", &["PG_PROBACKUP_S3_CLIENT_KEY"]),
];
const SECRETS: [&str; 3] = ["access-key", "secret-key", "session-token"];
const PATHS: [&str; 4] = ["s3-ca-certificate", "s3-ca-path", "s3-client-cert", "s3-client-key"];
const MIN_PART_LEN: u64 = 5 << 20;
const MAX_PART_LEN: u64 = 5 << 30;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Provider {
    Minio,
    Vk,
    Aws,
    Google,
}

fn known(name: &str) -> Option<&'static str> {
    SETTINGS.iter().map(|(known, _)| *known).find(|known| *known == name)
}

fn option(text: &str) -> std::result::Result<(&'static str, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((known(name).ok_or("expected the name of a setting of the S3 configuration file")?, value.into()))
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

#[derive(Args)]
pub struct S3Args {
    /// The catalog is in a bucket, below -B
    #[arg(long, value_enum, ignore_case = true, value_name = "PROVIDER", num_args = 0..=1, help_heading = "S3")]
    s3: Option<Option<Provider>>,
    /// Settings and keys [default: /etc/pg_probackup/s3.config, or ~postgres/.pg_probackup/s3.config]
    #[arg(long, value_name = "FILE", help_heading = "S3")]
    s3_config_file: Option<PathBuf>,
    /// One setting of that file, but no key; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = option, help_heading = "S3")]
    s3_option: Vec<(&'static str, String)>,
}

#[derive(Clone)]
pub struct S3Settings {
    provider: Option<Provider>,
    file: Option<PathBuf>,
    /// With whether each is from the file.
    values: BTreeMap<&'static str, (String, bool)>,
    bucket: String,
    prefix: String,
}

fn default_file() -> Option<PathBuf> {
    let home = nix::unistd::User::from_name("postgres").ok().flatten().map(|user| user.dir);
    let places =
        [Some("/etc/pg_probackup/s3.config".into()), home.map(|home| home.join(".pg_probackup/s3.config"))];
    places.into_iter().flatten().find(|path: &PathBuf| path.exists())
}

impl S3Args {
    pub fn is_chosen(&self) -> bool {
        self.s3.is_some()
    }

    pub fn has_settings(&self) -> bool {
        self.s3_config_file.is_some() || !self.s3_option.is_empty()
    }

    /// Without a bucket, the settings must name one.
    pub fn resolve(&self, bucket: Option<&str>, prefix: &str) -> Result<S3Settings> {
        let from_variables = |(name, variables): &(_, &[&str])| {
            Some((*name, (variables.iter().copied().find_map(variable)?, false)))
        };
        let mut values: BTreeMap<_, _> = SETTINGS.iter().filter_map(from_variables).collect();
        let file = self.s3_config_file.clone().or_else(default_file);
        if let Some(path) = &file {
            let origin = path.display().to_string();
            for (number, name, value) in parse_lines(&origin, &std::fs::read(path).doing("read", path)?)? {
                // The line is not shown: it may be a mistyped secret.
                let unknown = || {
                    Error::Failed(format!("{origin}, line {number}: that is not the name of an S3 setting"))
                };
                let name = known(&name).ok_or_else(unknown)?;
                values.extend((!value.is_empty()).then_some((name, (value, true))));
            }
        }
        if self.s3_option.iter().any(|(name, _)| SECRETS.contains(name)) {
            return Err(Error::Usage(
                "--s3-option takes no key, as other users can see it\nhint: use --s3-config-file".into(),
            ));
        }
        values.extend(self.s3_option.iter().map(|(name, value)| (*name, (value.clone(), false))));
        // These two say the same thing, so the one from the higher source counts.
        let rank = |name| {
            (
                self.s3_option.iter().any(|(typed, _)| *typed == name),
                values.get(name).map(|(_, in_file)| *in_file),
            )
        };
        if rank("s3-endpoint") > rank("s3-host") {
            values.remove("s3-host");
        }
        let named = values.remove("s3-bucket").map(|(bucket, _)| bucket);
        let is_name = |bucket: &String| {
            !bucket.is_empty() && bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        };
        let bucket = bucket.map(Into::into).or(named).filter(is_name).ok_or(Error::Usage(
            "no valid bucket is named\nhint: give -B s3://BUCKET/PREFIX, or set PG_PROBACKUP_S3_BUCKET_NAME"
                .into(),
        ))?;
        let prefix =
            prefix.split('/').filter(|part| !matches!(*part, "" | ".")).collect::<Vec<_>>().join("/");
        Ok(S3Settings { provider: self.s3.flatten(), file, values, bucket, prefix })
    }
}

/// The keys of one profile in AWS's file of credentials.
fn profile_keys() -> Option<[Option<String>; 3]> {
    let default = || Some(std::env::home_dir()?.join(".aws/credentials"));
    let bytes =
        std::fs::read(variable("AWS_SHARED_CREDENTIALS_FILE").map(PathBuf::from).or_else(default)?).ok()?;
    let (text, heading) = (
        pgthaw_pgformat::text::decode(&bytes).ok()?,
        format!("[{}]", variable("AWS_PROFILE").unwrap_or("default".into())),
    );
    let lines = text.lines().map(str::trim).skip_while(|line| *line != heading).skip(1);
    let section = lines.take_while(|line| !line.starts_with('[')).collect::<Vec<_>>().join("\n");
    let pairs = parse_lines("", section.as_bytes()).ok()?;
    let find = |wanted| pairs.iter().find(|(_, name, _)| name == wanted).map(|(.., value)| value.clone());
    Some(["aws-access-key-id", "aws-secret-access-key", "aws-session-token"].map(find))
}

impl S3Settings {
    fn text(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(|(value, _)| &**value)
    }

    fn get<T, E: Display>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> std::result::Result<T, E>,
    ) -> Result<Option<T>> {
        let variable =
            SETTINGS.iter().find(|(known, _)| *known == name).map_or("", |(_, variables)| variables[0]);
        let invalid =
            |value, why| Error::Usage(format!("{value:?} is not a valid {name} ({variable}): {why}"));
        self.text(name).map(|value| parse(value).map_err(|why| invalid(value, why))).transpose()
    }

    fn credentials(&self) -> Result<Credentials> {
        if self.get("s3-instance-credentials", values::boolean)? == Some(true) {
            return Ok(Credentials::Instance);
        }
        let ours = SECRETS.map(|name| self.text(name).map(String::from));
        let amazon = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"].map(variable);
        let is_used = |[id, secret, _]: &[Option<String>; 3]| id.is_some() || secret.is_some();
        let Some([Some(key_id), Some(secret_key), token]) =
            [ours, amazon].into_iter().find(is_used).or_else(profile_keys)
        else {
            return Err(Error::Failed(
                "S3 needs an access key and a secret key\nhint: give --s3-config-file, or set PG_PROBACKUP_S3_ACCESS_KEY and \
                 PG_PROBACKUP_S3_SECRET_ACCESS_KEY; PG_PROBACKUP_S3_INSTANCE_CREDENTIALS=on uses this machine's role"
                    .into(),
            ));
        };
        if token.iter().chain([&key_id]).any(|text| !text.chars().all(|c| c.is_ascii_graphic())) {
            return Err(Error::Failed(
                "the S3 access key or token has a space or a character that is not ASCII".into(),
            ));
        }
        Ok(Credentials::Static { key_id, secret_key, token })
    }

    fn own_hosts(&self) -> Result<Option<Vec<String>>> {
        let secure = |text: &str| match &*text.to_ascii_lowercase() {
            "https" => Ok(true),
            "http" => Ok(false),
            _ => values::boolean(text).map_err(|_| "expected on, https, off or http"),
        };
        let scheme = if self.get("s3-secure", secure)? == Some(true) { "https" } else { "http" };
        let port = self.get("s3-port", str::parse::<u16>)?.unwrap_or(9000);
        let endpoint = |host: &str| match super::split_port(host) {
            _ if host.contains("://") => host.to_owned(),
            (_, Some(_)) => format!("{scheme}://{host}"),
            (name, None) if name.contains(':') => format!("{scheme}://[{name}]:{port}"),
            (name, None) => format!("{scheme}://{name}:{port}"),
        };
        Ok(self.text("s3-host").map(|hosts| {
            hosts.split(';').map(str::trim).filter(|host| !host.is_empty()).map(endpoint).collect()
        }))
    }

    /// `write_len` takes the place of the buffer's size, unless it is 0.
    pub fn options(&self, write_len: usize, patience: Patience) -> Result<S3Options> {
        let is_name = |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        let region =
            self.get("s3-region", |text| is_name(text).then(|| text.to_owned()).ok_or("expected a name"))?;
        let region = region.unwrap_or_else(|| match self.provider {
            Some(Provider::Vk) => "ru-msk".into(),
            Some(Provider::Google) => "auto".into(),
            _ => "us-east-1".into(),
        });
        let (bucket, url) = (self.bucket.clone(), self.text("s3-endpoint").map(|url| vec![url.to_owned()]));
        let (endpoints, endpoints_name_bucket) = match (self.provider, self.own_hosts()?, url) {
            (Some(Provider::Vk), ..) => (vec!["https://hb.vkcs.cloud".into()], false),
            (Some(Provider::Google), ..) => (vec!["https://storage.googleapis.com".into()], false),
            (Some(Provider::Minio) | None, Some(hosts), _) | (_, _, Some(hosts)) => (hosts, false),
            (Some(Provider::Minio), ..) => {
                return Err(Error::Usage(
                    "--s3=minio needs a host\nhint: set PG_PROBACKUP_S3_HOST, or give --s3-config-file"
                        .into(),
                ));
            }
            // Amazon's certificate does not cover a name with more dots.
            _ if bucket.contains('.') => (vec![format!("https://s3.{region}.amazonaws.com")], false),
            _ => (vec![format!("https://{bucket}.s3.{region}.amazonaws.com")], true),
        };
        let [file, directory, certificate, key] = PATHS.map(|name| self.text(name).map(PathBuf::from));
        let identity = match (certificate, key) {
            (None, Some(_)) => return Err(Error::Usage("an S3 client key needs its certificate".into())),
            (certificate, key) => {
                certificate.map(|certificate| (certificate.clone(), key.unwrap_or(certificate)))
            }
        };
        let skip_verification = self.get("s3-ignore-cert-ver", values::boolean)?.unwrap_or(false);
        let part_len = if write_len > 0 {
            write_len as u64
        } else {
            self.get("s3-buffer-size", values::megabytes)?.unwrap_or(16 << 20)
        };
        let timeout = self.get("s3-timeout", values::seconds)?.filter(|timeout| !timeout.is_zero());
        Ok(S3Options {
            endpoints,
            endpoints_name_bucket,
            bucket,
            prefix: self.prefix.clone(),
            region,
            credentials: self.credentials()?,
            tls: Tls {
                authorities: file.into_iter().chain(directory).collect(),
                identity,
                skip_verification,
            },
            part_len: part_len.clamp(MIN_PART_LEN, MAX_PART_LEN) as usize,
            max_parts: self.get("s3-max-parts", str::parse::<usize>)?.unwrap_or(usize::MAX).clamp(1, 10_000),
            notes: Notes {
                directories: cache_directory().into_iter().chain([spare_cache_directory()]).collect(),
            },
            patience,
            attempts: self.get("s3-retries", str::parse)?,
            timeout,
        })
    }

    /// Whether another process would need this one's environment for the keys.
    pub fn has_keys_from_environment(&self) -> bool {
        let in_file = |name| self.values.get(name).is_some_and(|(_, in_file)| *in_file);
        let are_in_file = in_file("access-key") && in_file("secret-key");
        !are_in_file && !matches!(self.credentials(), Ok(Credentials::Instance))
    }

    /// Options that give these settings from any directory and environment, but for the keys.
    pub fn words(&self) -> Result<Vec<String>> {
        let mut words = vec!["-B".into(), format!("s3://{}/{}", self.bucket, self.prefix)];
        words.extend(
            self.provider
                .and_then(|provider| provider.to_possible_value())
                .map(|name| format!("--s3={}", name.get_name())),
        );
        words.extend(
            self.file
                .as_deref()
                .map(absolute_word)
                .transpose()?
                .map(|file| format!("--s3-config-file={file}")),
        );
        for (name, (value, in_file)) in self.values.iter().filter(|(name, _)| !SECRETS.contains(name)) {
            let fixed = if PATHS.contains(name) { absolute_word(Path::new(value))? } else { value.clone() };
            words.extend((!in_file || fixed != *value).then(|| format!("--s3-option={name}={fixed}")));
        }
        Ok(words)
    }
}

#[test]
fn each_provider_has_its_own_address_and_only_minio_takes_the_users() {
    let endpoints = |provider, bucket: &str, host: &str| {
        let values = [("access-key", "a"), ("secret-key", "b"), ("s3-host", host), ("s3-port", "80")];
        let values = values.into_iter().map(|(name, value)| (name, (value.into(), true))).collect();
        let options = S3Settings { provider, file: None, values, bucket: bucket.into(), prefix: "".into() }
            .options(0, Patience::default())
            .unwrap();
        format!("{} {}", options.endpoints.join(" "), options.region)
    };
    assert_eq!(
        endpoints(Some(Provider::Minio), "b", "a:1; b;::1"),
        "http://a:1 http://b:80 http://[::1]:80 us-east-1"
    );
    assert_eq!(endpoints(Some(Provider::Vk), "b", "a"), "https://hb.vkcs.cloud ru-msk");
    assert_eq!(endpoints(Some(Provider::Google), "b", "a"), "https://storage.googleapis.com auto");
    assert_eq!(endpoints(Some(Provider::Aws), "b", "a"), "https://b.s3.us-east-1.amazonaws.com us-east-1");
    assert_eq!(endpoints(Some(Provider::Aws), "b.c", "a"), "https://s3.us-east-1.amazonaws.com us-east-1");
}
