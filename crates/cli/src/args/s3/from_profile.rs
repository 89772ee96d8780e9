//! Which AWS profile counts, and what it adds to the settings.

use pgthaw_engine::IoContext;

use super::keys::Origin;
use super::profile::{Profile, ProfilePlace};
use super::{Provider, S3Settings, Value, address, variable};
use crate::args::absolute_word;
use crate::error::Result;
use crate::values;

const PROFILE_FILES: [&str; 2] = ["s3-aws-config-file", "s3-aws-credentials-file"];

impl S3Settings {
    pub(super) fn profile_place(&self) -> ProfilePlace {
        let file = |setting: &str, usual: &str| match (self.text(setting), std::env::home_dir()) {
            (Some(named), Some(home)) if named.starts_with("~/") => Some(home.join(&named[2..])),
            (Some(named), _) => std::path::absolute(named).ok(),
            (None, home) => Some(home?.join(usual)),
        };
        ProfilePlace {
            name: self.text("s3-profile").unwrap_or("default").into(),
            config: file("s3-aws-config-file", ".aws/config"),
            credentials: file("s3-aws-credentials-file", ".aws/credentials"),
        }
    }

    /// Another process needs the profile only for its keys, and may have another home.
    pub(super) fn is_only_for_this_process(&self, name: &str) -> bool {
        let is_profile_shared =
            matches!(self.origin_of_keys(), Ok(Origin::Profile)) && !self.has_keys_from_environment();
        (name == "s3-profile" || PROFILE_FILES.contains(&name)) && !is_profile_shared
    }

    fn has_server(&self) -> bool {
        match self.provider {
            Some(Provider::Vk | Provider::Google) => true,
            Some(Provider::Aws) => self.text("s3-endpoint").is_some(),
            Some(Provider::Minio) | None => self.text("s3-host").or(self.text("s3-endpoint")).is_some(),
        }
    }

    /// Takes from a profile what no other source has set.
    fn take_from(&mut self, profile: &Profile) {
        let from_variable = variable("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS");
        let switch = from_variable.as_deref().or(profile.get("ignore_configured_endpoint_urls"));
        let ignores_endpoint = switch.is_some_and(|text| values::boolean(text) == Ok(true));
        let endpoint = if ignores_endpoint { None } else { profile.endpoint() };
        let mut found = vec![("s3-endpoint", endpoint), ("s3-ca-certificate", profile.get("ca_bundle"))];
        if !matches!(self.provider, Some(Provider::Vk | Provider::Google)) {
            found.push(("s3-region", profile.get("region")));
        }
        let url = self.text("s3-endpoint").or(endpoint);
        if self.text("s3-host").is_none() && url.is_some_and(|url| !address::is_ip_address(url)) {
            found.push(("s3-addressing-style", profile.get("s3.addressing_style")));
        }
        // To another process, an endpoint among its options would rank above a host in the file.
        if self.text("s3-host").is_some() && self.provider != Some(Provider::Aws) {
            found.retain(|(name, _)| *name != "s3-endpoint");
        }
        for (name, text) in found {
            if let Some(text) = text {
                self.values.entry(name).or_insert(Value::given(text));
            }
        }
    }

    /// A profile says where its keys are valid, so one that cannot be read is an error: they must not go to Amazon
    /// by default. Keys of our own settings belong to no profile, unless one is named beside them.
    pub(super) fn add_profile(&mut self) -> Result<()> {
        let origin = self.origin_of_keys()?;
        if origin != Origin::File
            && let Some(name) = variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"))
        {
            self.values.entry("s3-profile").or_insert(Value::given(&name));
        }
        let is_named = self.text("s3-profile").is_some();
        let has_own_keys = matches!(origin, Origin::File | Origin::OwnVariables);
        let is_needed = origin == Origin::Profile || !self.has_server();
        let place = self.profile_place();
        if is_named || !has_own_keys {
            match place.read() {
                Ok(Some(profile)) => self.take_from(&profile),
                Ok(None) if is_needed && place.name != "default" => return Err(place.missing()),
                Err(error) if is_needed => return Err(error),
                Ok(None) | Err(_) => {}
            }
        }
        if origin != Origin::Profile {
            return Ok(());
        }
        if let Some(named) = &place.config
            && self.values.contains_key("s3-aws-config-file")
            && !self.has_server()
        {
            named.metadata().doing("read", named)?;
        }
        for (name, path) in PROFILE_FILES.into_iter().zip([place.config, place.credentials]) {
            if let Some(path) = path
                && self.values.contains_key(name)
            {
                self.values.insert(name, Value::given(&absolute_word(&path)?));
            }
        }
        Ok(())
    }
}
