//! The settings for S3. `--s3-option` ranks first, then the configuration file, then pg_probackup3's variables,
//! then AWS's, and last AWS's profile.

mod address;
mod from_profile;
mod keys;
mod process;
mod profile;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use pgthaw_engine::IoContext;
use pgthaw_storage::{Keeping, Notes, Patience, S3Options, Tls};

use super::absolute_word;
use super::cache::{cache_directory, spare_cache_directory};
use crate::config::parse_lines;
use crate::error::{Error, Result};
use crate::values;

/// Each setting's name in the file, and its variables.
const SETTINGS: &[(&str, &[&str])] = &[
    ("access-key", &["PG_PROBACKUP_S3_ACCESS_KEY"]),
    ("secret-key", &["PG_PROBACKUP_S3_SECRET_ACCESS_KEY"]),
    ("session-token", &["PG_PROBACKUP_S3_SESSION_TOKEN"]),
    ("s3-instance-credentials", &["PG_PROBACKUP_S3_INSTANCE_CREDENTIALS"]),
    ("s3-profile", &["PG_PROBACKUP_S3_PROFILE"]),
    ("s3-aws-config-file", &["AWS_CONFIG_FILE"]),
    ("s3-aws-credentials-file", &["AWS_SHARED_CREDENTIALS_FILE"]),
    ("s3-host", &["PG_PROBACKUP_S3_HOST"]),
    ("s3-port", &["PG_PROBACKUP_S3_PORT"]),
    ("s3-secure", &["PG_PROBACKUP_S3_HTTPS"]),
    ("s3-endpoint", &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]),
    ("s3-addressing-style", &["PG_PROBACKUP_S3_ADDRESSING_STYLE"]),
    ("s3-bucket", &["PG_PROBACKUP_S3_BUCKET_NAME"]),
    ("s3-region", &["PG_PROBACKUP_S3_REGION", "AWS_REGION", "AWS_DEFAULT_REGION"]),
    ("s3-storage-class", &["PG_PROBACKUP_S3_STORAGE_CLASS"]),
    ("s3-sse", &["PG_PROBACKUP_S3_SSE"]),
    ("s3-sse-kms-key-id", &["PG_PROBACKUP_S3_SSE_KMS_KEY_ID"]),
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
const TLS_FILES: [&str; 4] = ["s3-ca-certificate", "s3-ca-path", "s3-client-cert", "s3-client-key"];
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

fn variables_of(name: &str) -> &'static [&'static str] {
    SETTINGS.iter().find(|(known, _)| *known == name).map_or(&[""], |(_, variables)| variables)
}

fn option(text: &str) -> Result<(&'static str, String), &'static str> {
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

struct Value {
    text: String,
    is_from_file: bool,
}

impl Value {
    /// One that another process would not find in the configuration file.
    fn given(text: &str) -> Self {
        Self { text: text.into(), is_from_file: false }
    }
}

pub struct S3Settings {
    provider: Option<Provider>,
    file: Option<PathBuf>,
    values: BTreeMap<&'static str, Value>,
    bucket: String,
    prefix: String,
}

fn default_file() -> Option<PathBuf> {
    let home = nix::unistd::User::from_name("postgres").ok().flatten().map(|user| user.dir);
    let places =
        [Some("/etc/pg_probackup/s3.config".into()), home.map(|home| home.join(".pg_probackup/s3.config"))];
    places.into_iter().flatten().find(|path: &PathBuf| path.exists())
}

fn read_file(path: &Path) -> Result<BTreeMap<&'static str, String>> {
    let origin = path.display().to_string();
    let mut settings = BTreeMap::new();
    for (number, name, value) in parse_lines(&origin, &std::fs::read(path).doing("read", path)?)? {
        // The line is not shown: it may be a mistyped secret.
        let unknown =
            || Error::Failed(format!("{origin}, line {number}: that is not the name of an S3 setting"));
        let name = known(&name).ok_or_else(unknown)?;
        if !value.is_empty() {
            settings.insert(name, value);
        }
    }
    Ok(settings)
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
            Some((*name, Value::given(&variables.iter().copied().find_map(variable)?)))
        };
        let mut values: BTreeMap<_, _> = SETTINGS.iter().filter_map(from_variables).collect();
        let file = self.s3_config_file.clone().or_else(default_file);
        if let Some(path) = &file {
            for (name, text) in read_file(path)? {
                values.insert(name, Value { text, is_from_file: true });
            }
        }
        if self.s3_option.iter().any(|(name, _)| SECRETS.contains(name)) {
            let why = "--s3-option takes no key, as other users can see it\nhint: use --s3-config-file";
            return Err(Error::usage(why));
        }
        values.extend(self.s3_option.iter().map(|(name, value)| (*name, Value::given(value))));
        // These two say the same thing, so the one from the higher source counts.
        let rank = |name| {
            let is_typed = self.s3_option.iter().any(|(typed, _)| *typed == name);
            (is_typed, values.get(name).map(|value| value.is_from_file))
        };
        if rank("s3-endpoint") > rank("s3-host") {
            values.remove("s3-host");
        }
        let named = values.remove("s3-bucket").map(|bucket| bucket.text);
        let is_name = |bucket: &String| values::plain_name(bucket).is_ok();
        let hint = "give -B s3://BUCKET/PREFIX, or set PG_PROBACKUP_S3_BUCKET_NAME";
        let missing = || Error::Usage(format!("no valid bucket is named\nhint: {hint}"));
        let bucket = bucket.map(Into::into).or(named).filter(is_name).ok_or_else(missing)?;
        let prefix =
            prefix.split('/').filter(|part| !matches!(*part, "" | ".")).collect::<Vec<_>>().join("/");
        let mut settings = S3Settings { provider: self.s3.flatten(), file, values, bucket, prefix };
        settings.add_profile()?;
        Ok(settings)
    }
}

impl S3Settings {
    fn text(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(|value| &*value.text)
    }

    fn get<T, E: Display>(&self, name: &str, parse: impl Fn(&str) -> Result<T, E>) -> Result<Option<T>> {
        let variable = variables_of(name)[0];
        let invalid =
            |value, why| Error::Usage(format!("{value:?} is not a valid {name} ({variable}): {why}"));
        self.text(name).map(|value| parse(value).map_err(|why| invalid(value, why))).transpose()
    }

    fn keeping(&self) -> Result<Keeping> {
        let storage_class = |text: &str| match values::plain_name(text)?.to_ascii_uppercase() {
            class if matches!(&*class, "GLACIER" | "DEEP_ARCHIVE") => Err(
                "its objects cannot be read, as each validation and incremental backup must; GLACIER_IR's can, and a \
                 lifecycle rule can archive old backups",
            ),
            class => Ok(class),
        };
        let encryption = |text: &str| {
            let is_meant = |known: &&str| known.eq_ignore_ascii_case(text);
            let known = ["AES256", "aws:kms", "aws:kms:dsse"];
            known.into_iter().find(is_meant).ok_or("expected AES256, aws:kms or aws:kms:dsse")
        };
        let key_id = |text: &str| {
            let is_word = !text.is_empty() && text.chars().all(|c| c.is_ascii_graphic());
            if is_word { Ok(text.to_owned()) } else { Err("expected a key's id, alias or ARN") }
        };
        let encryption_key_id = self.get("s3-sse-kms-key-id", key_id)?;
        let encryption = match (self.get("s3-sse", encryption)?, &encryption_key_id) {
            (Some("AES256"), Some(_)) => {
                return Err(Error::usage("s3-sse-kms-key-id needs s3-sse = aws:kms"));
            }
            (None, Some(_)) => Some("aws:kms"),
            (encryption, _) => encryption,
        };
        Ok(Keeping {
            storage_class: self.get("s3-storage-class", storage_class)?,
            encryption: encryption.map(String::from),
            encryption_key_id,
        })
    }

    /// `write_len` takes the place of the buffer's size, unless it is 0.
    pub fn options(&self, write_len: usize, threads: usize, patience: Patience) -> Result<S3Options> {
        let address = self.address()?;
        let [file, directory, certificate, key] = TLS_FILES.map(|name| self.text(name).map(PathBuf::from));
        let identity = match (certificate, key) {
            (None, Some(_)) => return Err(Error::usage("an S3 client key needs its certificate")),
            (Some(certificate), key) => Some((certificate.clone(), key.unwrap_or(certificate))),
            (None, None) => None,
        };
        let skip_verification = self.get("s3-ignore-cert-ver", values::boolean)?.unwrap_or(false);
        let part_len = match write_len {
            0 => self.get("s3-buffer-size", values::megabytes)?.unwrap_or(16 << 20),
            given => given as u64,
        };
        let timeout = self.get("s3-timeout", values::seconds)?.filter(|timeout| !timeout.is_zero());
        let authorities = file.into_iter().chain(directory).collect();
        let directories = cache_directory().into_iter().chain([spare_cache_directory()]).collect();
        Ok(S3Options {
            endpoints: address.endpoints,
            endpoints_name_bucket: address.names_bucket,
            bucket: self.bucket.clone(),
            prefix: self.prefix.clone(),
            region: address.region,
            credentials: self.credentials()?,
            tls: Tls { authorities, identity, skip_verification },
            keeping: self.keeping()?,
            part_len: part_len.clamp(MIN_PART_LEN, MAX_PART_LEN) as usize,
            max_parts: self.get("s3-max-parts", str::parse::<usize>)?.unwrap_or(usize::MAX).clamp(1, 10_000),
            parts_in_flight: threads,
            notes: Notes { directories },
            patience,
            attempts: self.get("s3-retries", str::parse)?,
            timeout,
        })
    }

    /// Options that give these settings from any directory and environment, but for the keys.
    pub fn words(&self) -> Result<Vec<String>> {
        let mut words = vec!["-B".into(), format!("s3://{}/{}", self.bucket, self.prefix)];
        if let Some(name) = self.provider.and_then(|provider| provider.to_possible_value()) {
            words.push(format!("--s3={}", name.get_name()));
        }
        if let Some(file) = &self.file {
            words.push(format!("--s3-config-file={}", absolute_word(file)?));
        }
        for (name, Value { text, is_from_file }) in &self.values {
            if SECRETS.contains(name) || self.is_only_for_this_process(name) {
                continue;
            }
            let fixed = if TLS_FILES.contains(name) { absolute_word(Path::new(text))? } else { text.clone() };
            if !is_from_file || fixed != *text {
                words.push(format!("--s3-option={name}={fixed}"));
            }
        }
        Ok(words)
    }
}
