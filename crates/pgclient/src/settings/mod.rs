//! Resolving connection settings: what was typed, then the service, the environment, the caller's
//! fallbacks and the defaults. SQL and replication connections share the result.

mod keywords;
mod passfile;

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use nix::unistd::{Uid, User};

pub use self::keywords::Keywords;
use crate::{Error, Result};

/// Where builds of libpq look for the socket by default.
const SOCKET_DIRECTORIES: [&str; 2] = ["/var/run/postgresql", "/tmp"];

/// The keywords that take one of a few words. The first is the default.
const CHOICES: &[(&str, &[&str])] = &[
    ("sslmode", &["prefer", "disable", "allow", "require", "verify-ca", "verify-full"]),
    ("channel_binding", &["prefer", "disable", "require"]),
    ("sslnegotiation", &["postgres", "direct"]),
    ("sslcertmode", &["allow", "disable", "require"]),
    ("gssencmode", &["disable", "prefer", "require"]),
    ("target_session_attrs", &["any", "read-write", "read-only", "primary", "standby", "prefer-standby"]),
    ("load_balance_hosts", &["disable", "random"]),
];

type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// One server to try.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    /// A name, an address, or a socket's directory.
    pub(crate) host: String,
    /// Where to connect, if not to what `host` resolves to.
    pub(crate) address: Option<String>,
    pub(crate) port: u16,
}

impl Target {
    pub(crate) fn socket(&self) -> Option<String> {
        let is_socket = self.address.is_none() && self.host.starts_with(['/', '@']);
        is_socket.then(|| format!("{}/.s.PGSQL.{}", self.host, self.port))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.socket() {
            Some(socket) => write!(f, "socket {socket}"),
            None => write!(f, "{} port {}", self.host, self.port),
        }
    }
}

#[derive(Clone)]
pub struct Settings {
    keywords: Keywords,
    home: PathBuf,
    pub(crate) targets: Vec<Target>,
}

impl Settings {
    /// `local` is the socket directory and port of a server known to run here. It is used unless
    /// another host or port is named.
    pub fn resolve(typed: Keywords, fallback: Keywords, local: Option<(String, u16)>) -> Result<Self> {
        let mut settings = Self::resolve_in(typed, fallback, &|name| std::env::var(name).ok())?;
        if let Some((host, port)) = local
            && ["", &host].contains(&settings.text("host"))
            && settings.text("hostaddr").is_empty()
            && settings.number("port")?.is_none_or(|named: u16| named == port)
        {
            settings.targets = vec![Target { host, address: None, port }];
        }
        Ok(settings)
    }

    fn resolve_in(mut keywords: Keywords, fallback: Keywords, env: Environment<'_>) -> Result<Self> {
        let account = User::from_uid(Uid::effective()).ok().flatten();
        let accounts_home = account.as_ref().map(|account| account.dir.clone());
        let home = env("HOME").map(PathBuf::from).or(accounts_home).unwrap_or_default();
        let mut environment = Keywords::default();
        for (keyword, variable) in keywords::KNOWN.iter().filter(|(_, variable)| !variable.is_empty()) {
            environment.set(keyword, &env(variable).unwrap_or_default())?;
        }
        if let Some(name) = [&keywords, &environment, &fallback].iter().find_map(|from| from.get("service")) {
            keywords.fill_from(service(name, &home, env)?);
        }
        keywords.fill_from(environment);
        keywords.fill_from(fallback);

        let user = keywords.get("user").map(str::to_owned).or(account.map(|account| account.name));
        let user = user.ok_or(Error::Settings("this user id has no name, so -U is needed".into()))?;
        let mut defaults = Keywords::default();
        defaults.set("user", &user)?;
        defaults.set("dbname", &user)?;
        if keywords.get("sslrootcert") == Some("system") {
            defaults.set("sslmode", "verify-full")?;
        } else if keywords.get("requiressl") == Some("1") {
            defaults.set("sslmode", "require")?;
        }
        keywords.fill_from(defaults);

        let settings = Self { targets: targets(&keywords)?, keywords, home };
        settings.check().map(|()| settings)
    }

    fn check(&self) -> Result<()> {
        for (keyword, words) in CHOICES {
            let value = self.text(keyword);
            if !words.contains(&value) {
                let words = words.join(", ");
                return Err(Error::Settings(format!("{keyword} is {value:?}, but must be one of {words}")));
            }
        }
        let sslmode = self.text("sslmode");
        let refusal = if self.text("gssencmode") == "require" {
            "gssencmode=require: pgthaw does not support GSSAPI"
        } else if !self.text("require_auth").is_empty() {
            "require_auth is not supported; channel_binding=require is"
        } else if self.text("sslcertmode") == "require" {
            "sslcertmode=require is not supported"
        } else if self.text("sslrootcert") == "system" && sslmode != "verify-full" {
            "sslrootcert=system needs sslmode=verify-full"
        } else if self.text("sslnegotiation") == "direct" && matches!(sslmode, "disable" | "allow" | "prefer")
        {
            "sslnegotiation=direct needs sslmode=require or stronger"
        } else {
            return Ok(());
        };
        Err(Error::Settings(refusal.into()))
    }

    /// A keyword's value or default; empty if it has neither.
    pub(crate) fn text(&self, keyword: &str) -> &str {
        let default = || Some(CHOICES.iter().find(|(known, _)| *known == keyword)?.1[0]);
        self.keywords.get(keyword).or_else(default).unwrap_or_default()
    }

    pub(crate) fn number<T: FromStr>(&self, keyword: &str) -> Result<Option<T>> {
        self.keywords.get(keyword).map(|value| parse_number(keyword, value)).transpose()
    }

    /// The file that a keyword names, or its default under the home directory.
    pub(crate) fn file(&self, keyword: &str, default: &str) -> PathBuf {
        self.keywords.get(keyword).map_or_else(|| self.home.join(default), PathBuf::from)
    }

    pub(crate) fn application_name(&self) -> &str {
        let named = self.keywords.get("application_name");
        named.or(self.keywords.get("fallback_application_name")).unwrap_or("pgthaw")
    }

    pub fn user(&self) -> &str {
        self.text("user")
    }

    pub(crate) fn password(&self, target: &Target, database: &str) -> Option<Vec<u8>> {
        if let Some(password) = self.keywords.get("password") {
            return Some(password.into());
        }
        let file = self.file("passfile", ".pgpass");
        let look_up =
            |host| passfile::look_up(&file, [host, &target.port.to_string(), database, self.user()]);
        match look_up(&target.host) {
            None if SOCKET_DIRECTORIES.contains(&&*target.host) => look_up("localhost"),
            found => found,
        }
    }

    /// The settings as a connection string for one server, without the secrets.
    pub(crate) fn describe(&self, target: &Target) -> String {
        let mut keywords = self.keywords.clone();
        keywords.0.retain(|keyword, _| !matches!(*keyword, "hostaddr" | "service" | "target_session_attrs"));
        keywords.0.extend([("host", target.host.clone()), ("port", target.port.to_string())]);
        keywords.0.extend(target.address.clone().map(|address| ("hostaddr", address)));
        keywords.to_public_string()
    }
}

fn parse_number<T: FromStr>(keyword: &str, value: &str) -> Result<T> {
    value.trim().parse().map_err(|_| Error::Settings(format!("{value:?} is not a valid {keyword}")))
}

fn service(name: &str, home: &Path, env: Environment<'_>) -> Result<Keywords> {
    let own = env("PGSERVICEFILE").map_or_else(|| home.join(".pg_service.conf"), PathBuf::from);
    let directory = env("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into());
    let shared = Path::new(&directory).join("pg_service.conf");
    for path in [&own, &shared] {
        let Ok(bytes) = std::fs::read(path) else { continue };
        if let Some(keywords) = Keywords::from_service_file(&String::from_utf8_lossy(&bytes), name)? {
            return Ok(keywords);
        }
    }
    Err(Error::Settings(format!("service {name:?} is in neither {} nor {}", own.display(), shared.display())))
}

fn targets(keywords: &Keywords) -> Result<Vec<Target>> {
    let list = |keyword| {
        keywords.get(keyword).map_or_else(Vec::new, |list| list.split(',').map(str::trim).collect())
    };
    let [hosts, addresses, ports] = ["host", "hostaddr", "port"].map(list);
    let count = hosts.len().max(addresses.len()).max(1);
    let fits = |list: &[&str]| list.is_empty() || list.len() == count;
    if !(fits(&hosts) && fits(&addresses) && (fits(&ports) || ports.len() == 1)) {
        return Err(Error::Settings("the lists of hosts, host addresses and ports differ in length".into()));
    }
    let item = |list: &[&str], index: usize| {
        list.get(index).filter(|item| !item.is_empty()).map(|item| item.to_string())
    };
    let target = |index| {
        let port = item(&ports, if ports.len() == 1 { 0 } else { index });
        let port = port.map_or(Ok(5432), |port| parse_number("port", &port))?;
        let address = item(&addresses, index);
        let host = item(&hosts, index).or(address.clone()).unwrap_or_else(|| {
            let has_socket =
                |directory: &&str| Path::new(directory).join(format!(".s.PGSQL.{port}")).exists();
            SOCKET_DIRECTORIES.into_iter().find(has_socket).unwrap_or("localhost").into()
        });
        Ok(Target { host, address, port })
    };
    (0..count).map(target).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    pub(super) fn parsed(text: &str) -> Result<Keywords> {
        let mut keywords = Keywords::default();
        keywords.set_database(text).map(|()| keywords)
    }

    fn resolve(typed: &str, fallback: &str, env: &[(&str, &str)]) -> Result<Settings> {
        let variable = |name: &str| Some(env.iter().find(|(key, _)| *key == name)?.1.into());
        Settings::resolve_in(parsed(typed).unwrap(), parsed(fallback).unwrap(), &variable)
    }

    #[test]
    fn typed_beats_service_beats_environment_beats_fallback() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "[other]\nport=9\n[s]\r\n# c\nhost=service\nport=2\n[next]\nuser=x\n").unwrap();
        let env = [("PGSERVICEFILE", file.path().to_str().unwrap()), ("PGPORT", "3"), ("PGUSER", "env")];
        let settings = resolve("host=typed service=s password=x", "user=conf dbname=conf", &env).unwrap();
        assert_eq!(settings.describe(&settings.targets[0]), "dbname=conf host=typed port=2 user=env");
    }

    #[test]
    fn what_cannot_be_honoured_is_refused_by_name() {
        for (typed, named) in
            [("gssencmode=require", "GSSAPI"), ("sslmode=x", "sslmode"), ("host=a,b port=1,2,3", "ports")]
        {
            assert!(resolve(typed, "", &[]).err().unwrap().to_string().contains(named), "{typed}");
        }
    }
}
