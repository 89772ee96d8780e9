//! Choosing a server among those named, and making every later connection to that same one.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::runtime::Driver;
use crate::settings::Target;
use crate::transport::{Tls, Transport};
use crate::{Error, Replication, Result, Settings, Sql};

/// Asks a person for the named user's password.
pub type PasswordPrompt = Arc<dyn Fn(&str) -> Option<String> + Send + Sync>;

pub struct Connector {
    settings: Settings,
    driver: Driver,
    prompt: Option<PasswordPrompt>,
    prompted: OnceLock<Option<String>>,
    chosen: OnceLock<Target>,
}

/// What one attempt to log in needs.
pub(crate) struct Login<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) driver: Driver,
    pub(crate) transport: Transport,
    pub(crate) password: Option<Vec<u8>>,
}

impl Connector {
    /// Calls on the connections fail soon after `interrupted` is set.
    pub fn new(
        settings: Settings,
        prompt: Option<PasswordPrompt>,
        interrupted: Arc<AtomicBool>,
    ) -> Result<Self> {
        Ok(Self {
            settings,
            driver: Driver::new(interrupted)?,
            prompt,
            prompted: OnceLock::new(),
            chosen: OnceLock::new(),
        })
    }

    /// The same, but deaf to an interruption that has happened already.
    pub fn for_cleaning_up(&self) -> Self {
        let Self { settings, prompted, chosen, .. } = self;
        Self {
            settings: settings.clone(),
            driver: self.driver.uninterrupted(),
            prompt: None,
            prompted: prompted.clone(),
            chosen: chosen.clone(),
        }
    }

    /// The connection string of the server chosen, without secrets.
    pub fn conninfo(&self) -> String {
        self.settings.describe(self.chosen.get().unwrap_or(&self.settings.targets[0]))
    }

    pub fn sql(&self) -> Result<Sql> {
        self.connect(self.settings.text("dbname"), Sql::log_in, Sql::role)
    }

    pub fn replication(&self) -> Result<Replication> {
        self.connect("replication", Replication::log_in, Replication::role)
    }

    /// `role` says whether a server is a standby, and whether it is read-only.
    fn connect<C>(
        &self,
        database: &str,
        log_in: impl AsyncFn(Login<'_>) -> Result<C>,
        role: impl Fn(&mut C) -> Result<(bool, bool)>,
    ) -> Result<C> {
        let failure = |target: &Target, cause| match cause {
            Error::Interrupted => cause,
            _ => Error::Connect { target: target.to_string(), cause: Box::new(cause) },
        };
        if let Some(target) = self.chosen.get() {
            return self.connect_to(target, database, &log_in).map_err(|cause| failure(target, cause));
        }
        let mut targets: Vec<&Target> = self.settings.targets.iter().collect();
        if self.settings.text("load_balance_hosts") == "random" {
            let random = RandomState::new();
            targets.sort_by_key(|target| random.hash_one(target.to_string()));
        }
        let wishes = match self.settings.text("target_session_attrs") {
            "prefer-standby" => vec!["standby", "any"],
            other => vec![other],
        };
        let mut last_error = None;
        for (wish, target) in
            wishes.iter().flat_map(|wish| targets.iter().map(move |target| (*wish, *target)))
        {
            let attempt = self.connect_to(target, database, &log_in).and_then(|mut connection| {
                let suits = match wish {
                    "any" => true,
                    "standby" | "primary" => role(&mut connection)?.0 == (wish == "standby"),
                    _ => role(&mut connection)?.1 == (wish == "read-only"),
                };
                suits
                    .then_some(connection)
                    .ok_or_else(|| Error::Protocol(format!("the server is not {wish}")))
            });
            match attempt {
                Ok(connection) => {
                    self.chosen.get_or_init(|| target.clone());
                    return Ok(connection);
                }
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(cause) => {
                    if let Some(earlier) = last_error.replace(failure(target, cause)) {
                        tracing::debug!("{earlier}");
                    }
                }
            }
        }
        Err(last_error.unwrap_or(Error::Settings("no server is named".into())))
    }

    fn connect_to<C>(
        &self,
        target: &Target,
        database: &str,
        log_in: &impl AsyncFn(Login<'_>) -> Result<C>,
    ) -> Result<C> {
        let (first, second) = match self.settings.text("sslmode") {
            _ if target.socket().is_some() => (Tls::Off, None),
            "disable" => (Tls::Off, None),
            "allow" => (Tls::Off, Some(Tls::Required)),
            "prefer" => (Tls::IfOffered, Some(Tls::Off)),
            _ => (Tls::Required, None),
        };
        let timeout = self.settings.number::<i32>("connect_timeout")?.filter(|seconds| *seconds > 0);
        let timeout = timeout.map_or(Duration::MAX, |seconds| Duration::from_secs(seconds as u64));
        let attempt = |tls| {
            let typed = self.prompted.get().cloned().flatten().map(String::into_bytes);
            let password = self.settings.password(target, database).or(typed);
            let connect = async {
                let transport = Transport::open(&self.settings, target, tls).await?;
                log_in(Login { settings: &self.settings, driver: self.driver.clone(), transport, password })
                    .await
            };
            self.driver
                .run(async { tokio::time::timeout(timeout, connect).await.map_err(std::io::Error::from)? })
        };
        let with_prompt = |tls| match (attempt(tls), &self.prompt) {
            (Err(Error::PasswordNeeded), Some(prompt)) if self.prompted.get().is_none() => {
                self.prompted.get_or_init(|| prompt(self.settings.user()));
                attempt(tls)
            }
            (outcome, _) => outcome,
        };
        match (with_prompt(first), second) {
            // pg_hba.conf may admit only the other kind of connection.
            (Err(error), Some(tls)) if error.has_code("28000") || matches!(error, Error::Tls(_)) => {
                with_prompt(tls).map_err(|second| {
                    if second.has_code("28000") || matches!(second, Error::Tls(_)) { error } else { second }
                })
            }
            (outcome, _) => outcome,
        }
    }
}
