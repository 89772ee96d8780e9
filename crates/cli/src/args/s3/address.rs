//! The servers at which a bucket is found, and its region.

use std::net::IpAddr;

use pgthaw_storage::amazon_domain;

use super::{Provider, S3Settings};
use crate::args::split_port;
use crate::error::{Error, Result};
use crate::values;

pub struct Address {
    pub endpoints: Vec<String>,
    /// Whether the bucket is part of those hosts' names, and not of the path.
    pub names_bucket: bool,
    pub region: String,
}

/// `None` leaves the choice to us.
fn is_virtual(style: &str) -> Result<Option<bool>, &'static str> {
    match &*style.to_ascii_lowercase() {
        "virtual" => Ok(Some(true)),
        "path" => Ok(Some(false)),
        "auto" => Ok(None),
        _ => Err("expected auto, path or virtual"),
    }
}

pub fn is_ip_address(endpoint: &str) -> bool {
    let authority = endpoint.split('/').nth(2).unwrap_or_default();
    split_port(authority).0.parse::<IpAddr>().is_ok()
}

impl S3Settings {
    fn own_hosts(&self) -> Result<Option<Vec<String>>> {
        let secure = |text: &str| match &*text.to_ascii_lowercase() {
            "https" => Ok(true),
            "http" => Ok(false),
            _ => values::boolean(text).map_err(|_| "expected on, https, off or http"),
        };
        let scheme = if self.get("s3-secure", secure)? == Some(true) { "https" } else { "http" };
        let port = self.get("s3-port", str::parse::<u16>)?.unwrap_or(9000);
        let endpoint = |host: &str| match split_port(host) {
            _ if host.contains("://") => host.to_owned(),
            (_, Some(_)) => format!("{scheme}://{host}"),
            (name, None) if name.contains(':') => format!("{scheme}://[{name}]:{port}"),
            (name, None) => format!("{scheme}://{name}:{port}"),
        };
        Ok(self.text("s3-host").map(|hosts| {
            hosts.split(';').map(str::trim).filter(|host| !host.is_empty()).map(endpoint).collect()
        }))
    }

    fn region(&self) -> Result<String> {
        let usual = match self.provider {
            Some(Provider::Vk) => "ru-msk",
            Some(Provider::Google) => "auto",
            _ => "us-east-1",
        };
        Ok(self.get("s3-region", values::plain_name)?.unwrap_or(usual.into()))
    }

    fn with_bucket(&self, endpoint: &str) -> Result<String> {
        if is_ip_address(endpoint) {
            return Err(Error::Usage(format!(
                "s3-addressing-style=virtual needs a host's name, and {endpoint} has an address"
            )));
        }
        Ok(endpoint.trim_end_matches('/').replacen("://", &format!("://{}.", self.bucket), 1))
    }

    pub(super) fn address(&self) -> Result<Address> {
        let region = self.region()?;
        let url = self.text("s3-endpoint").map(|url| vec![url.to_owned()]);
        let amazon = format!("https://s3.{region}.{}", amazon_domain(&region));
        let (servers, is_usually_virtual) = match (self.provider, self.own_hosts()?, url) {
            (Some(Provider::Vk), ..) => (vec!["https://hb.vkcs.cloud".into()], false),
            (Some(Provider::Google), ..) => (vec!["https://storage.googleapis.com".into()], false),
            (Some(Provider::Minio) | None, Some(hosts), _) | (_, _, Some(hosts)) => (hosts, false),
            (Some(Provider::Minio), ..) => {
                let why = "--s3=minio needs a host\nhint: set PG_PROBACKUP_S3_HOST, or give --s3-config-file";
                return Err(Error::usage(why));
            }
            // Amazon's certificate does not cover a name with more dots.
            _ => (vec![amazon], !self.bucket.contains('.')),
        };
        let names_bucket =
            self.get("s3-addressing-style", is_virtual)?.flatten().unwrap_or(is_usually_virtual);
        let endpoints = match names_bucket {
            true => servers.iter().map(|server| self.with_bucket(server)).collect::<Result<_>>()?,
            false => servers,
        };
        Ok(Address { endpoints, names_bucket, region })
    }
}

#[test]
fn each_provider_has_its_own_address_and_only_minio_takes_the_users() {
    let address = |provider, bucket: &str, settings: &[(&'static str, &str)]| {
        let values = settings.iter().map(|(name, value)| (*name, super::Value::given(value))).collect();
        let settings = S3Settings { provider, file: None, values, bucket: bucket.into(), prefix: "".into() };
        let address = settings.address().unwrap();
        format!("{} {}", address.endpoints.join(" "), address.region)
    };
    let minio = address(Some(Provider::Minio), "b", &[("s3-host", "a:1; b;::1"), ("s3-port", "80")]);
    assert_eq!(minio, "http://a:1 http://b:80 http://[::1]:80 us-east-1");
    let host = [("s3-host", "a")];
    assert_eq!(address(Some(Provider::Vk), "b", &host), "https://hb.vkcs.cloud ru-msk");
    assert_eq!(address(Some(Provider::Google), "b", &host), "https://storage.googleapis.com auto");
    assert_eq!(address(Some(Provider::Aws), "b", &host), "https://b.s3.us-east-1.amazonaws.com us-east-1");
    assert_eq!(address(Some(Provider::Aws), "b.c", &host), "https://s3.us-east-1.amazonaws.com us-east-1");
    let by_path = address(None, "b", &[("s3-addressing-style", "path")]);
    assert_eq!(by_path, "https://s3.us-east-1.amazonaws.com us-east-1");
    let in_china = address(None, "b", &[("s3-region", "cn-north-1")]);
    assert_eq!(in_china, "https://b.s3.cn-north-1.amazonaws.com.cn cn-north-1");
}
