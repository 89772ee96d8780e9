//! Connection keywords, and the three ways to write them: `key=value` strings, URIs and service files.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

use crate::{Error, Result};

/// libpq's keywords, each with its environment variable.
pub(super) const KNOWN: &[(&str, &str)] = &[
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("service", "PGSERVICE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("fallback_application_name", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("client_encoding", "PGCLIENTENCODING"),
    ("keepalives", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_count", ""),
    ("tcp_user_timeout", ""),
    ("channel_binding", "PGCHANNELBINDING"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("sslmode", "PGSSLMODE"),
    ("requiressl", "PGREQUIRESSL"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslcompression", "PGSSLCOMPRESSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslpassword", ""),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslsni", "PGSSLSNI"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("gssencmode", "PGGSSENCMODE"),
    ("krbsrvname", "PGKRBSRVNAME"),
    ("gsslib", "PGGSSLIB"),
    ("gssdelegation", "PGGSSDELEGATION"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
];

/// Some keywords' values, from one source. Has no `Debug`, as it may hold a password.
#[derive(Clone, Default)]
pub struct Keywords(pub(super) BTreeMap<&'static str, String>);

impl Keywords {
    /// An empty value leaves the keyword to its default.
    pub fn set(&mut self, keyword: &str, value: &str) -> Result<()> {
        let Some((known, _)) = KNOWN.iter().find(|(known, _)| *known == keyword) else {
            return Err(Error::Settings(format!("{keyword:?} is not a connection option")));
        };
        if !value.is_empty() {
            self.0.insert(known, value.to_owned());
        }
        Ok(())
    }

    pub fn get(&self, keyword: &str) -> Option<&str> {
        self.0.get(keyword).map(String::as_str)
    }

    /// Takes `-d`, which is a database's name, a `key=value` string or a URI.
    pub fn set_database(&mut self, text: &str) -> Result<()> {
        match text.strip_prefix("postgresql://").or_else(|| text.strip_prefix("postgres://")) {
            Some(uri) => self.set_uri(uri),
            None if text.contains('=') => self.set_pairs(text),
            None => self.set("dbname", text),
        }
    }

    pub(super) fn fill_from(&mut self, weaker: Keywords) {
        for (keyword, value) in weaker.0 {
            self.0.entry(keyword).or_insert(value);
        }
    }

    /// The `key=value` form, without the secrets.
    pub(super) fn to_public_string(&self) -> String {
        let pair = |(keyword, value): (&&str, &String)| {
            if value.contains([' ', '\'', '\\', '\t', '\n']) {
                format!("{keyword}='{}'", value.replace('\\', "\\\\").replace('\'', "\\'"))
            } else {
                format!("{keyword}={value}")
            }
        };
        let public = self.0.iter().filter(|(keyword, _)| !keyword.ends_with("password"));
        public.map(pair).collect::<Vec<_>>().join(" ")
    }

    fn set_pairs(&mut self, mut text: &str) -> Result<()> {
        // The text is never quoted back: it may hold a password.
        let malformed = |what: &str| Error::Settings(format!("the connection string has {what}"));
        while !text.trim().is_empty() {
            let (keyword, rest) = text
                .split_once('=')
                .filter(|(keyword, _)| !keyword.trim().contains(char::is_whitespace))
                .ok_or_else(|| malformed("a word without \"=\""))?;
            let rest = rest.trim_start();
            let quoted = rest.starts_with('\'');
            let mut characters = rest.strip_prefix('\'').unwrap_or(rest).chars();
            let mut value = String::new();
            loop {
                match characters.next() {
                    Some('\\') => value.extend(characters.next()),
                    Some('\'') if quoted => break,
                    None if quoted => return Err(malformed("a quote that is never closed")),
                    Some(other) if quoted || !other.is_whitespace() => value.push(other),
                    _ => break,
                }
            }
            self.set(keyword.trim(), &value)?;
            text = characters.as_str();
        }
        Ok(())
    }

    fn set_uri(&mut self, uri: &str) -> Result<()> {
        let malformed = |what: &str| Error::Settings(format!("the connection URI {what}"));
        let decode = |text: &str| match percent_decode_str(text).decode_utf8() {
            Ok(decoded) => Ok(decoded.into_owned()),
            Err(_) => Err(malformed("is not UTF-8")),
        };
        let mut rest = uri;
        if let Some((credentials, after)) = uri.split_once('@').filter(|(before, _)| !before.contains('/')) {
            let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
            self.set("user", &decode(user)?)?;
            self.set("password", &decode(password)?)?;
            rest = after;
        }
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (hosts, ports): (Vec<&str>, Vec<&str>) = authority
            .split(',')
            .map(|place| match place.strip_prefix('[').and_then(|place| place.split_once(']')) {
                Some((address, port)) => (address, port.trim_start_matches(':')),
                None => place.split_once(':').unwrap_or((place, "")),
            })
            .unzip();
        self.set("host", &decode(&hosts.join(","))?)?;
        self.set("port", &decode(&ports.join(","))?)?;
        self.set("dbname", &decode(database)?)?;
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("ssl", "true")) => self.set("sslmode", "require")?,
                Some((keyword, value)) => self.set(&decode(keyword)?, &decode(value)?)?,
                None => return Err(malformed("has a parameter without \"=\"")),
            }
        }
        Ok(())
    }

    /// The `[name]` section of a service file, if it has one.
    pub(super) fn from_service_file(text: &str, name: &str) -> Result<Option<Self>> {
        let mut lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
        if !lines.any(|line| line.strip_prefix('[').and_then(|line| line.strip_suffix(']')) == Some(name)) {
            return Ok(None);
        }
        let mut keywords = Self::default();
        let section = lines.take_while(|line| !line.starts_with('['));
        for line in section.filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let (keyword, value) = line
                .split_once('=')
                .ok_or_else(|| Error::Settings(format!("service {name:?} has a line without \"=\"")))?;
            if keywords.get(keyword.trim()).is_none() {
                keywords.set(keyword.trim(), value.trim())?;
            }
        }
        Ok(Some(keywords))
    }
}

#[cfg(test)]
mod tests {
    use crate::settings::tests::parsed;

    #[test]
    fn names_strings_and_uris_are_told_apart_and_passwords_stay_private() {
        assert_eq!(parsed("my db").unwrap().to_public_string(), "dbname='my db'");
        let pairs = parsed(r"host = h password='a \'b' dbname=x\ y").unwrap();
        assert_eq!(pairs.get("password"), Some("a 'b"));
        assert_eq!(pairs.to_public_string(), "dbname='x y' host=h");
        let uri = parsed("postgresql://u:p%40w@[::1]:5,%2Ftmp/d?sslmode=require").unwrap();
        assert_eq!(uri.get("password"), Some("p@w"));
        assert_eq!(uri.to_public_string(), "dbname=d host=::1,/tmp port=5, sslmode=require user=u");
        for bad in ["password=top secret x=1", "password='secret", "hots=h", "postgres://h?secret"] {
            assert!(!parsed(bad).err().unwrap().to_string().contains("secret"), "{bad}");
        }
    }
}
