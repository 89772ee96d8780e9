//! Choosing a server among those named, and making every later connection to that same one.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::connection::{Connection, Login};
use crate::runtime::Driver;
use crate::settings::Target;
use crate::transport::{Tls, Transport};
use crate::{Error, Replication, Result, Settings, Sql};

/// Asks a person for the named user's password.
pub type PasswordPrompt = Arc<dyn Fn(&str) -> Option<String> + Send + Sync>;

#[derive(Clone)]
pub struct Connector {
    settings: Settings,
    driver: Driver,
    prompt: Option<PasswordPrompt>,
    prompted: OnceLock<Option<String>>,
    chosen: OnceLock<Target>,
}

impl Connector {
    /// Calls on the connections fail soon after `interrupted` is set.
    pub fn new(
        settings: Settings,
        prompt: Option<PasswordPrompt>,
        interrupted: Arc<AtomicBool>,
    ) -> Result<Self> {
        let driver = Driver::new(interrupted)?;
        Ok(Self { settings, driver, prompt, prompted: OnceLock::new(), chosen: OnceLock::new() })
    }

    /// A copy that ignores interruptions, and never asks for a password.
    pub fn for_cleaning_up(&self) -> Self {
        Self { driver: self.driver.uninterrupted(), prompt: None, ..self.clone() }
    }

    /// The connection string of the server chosen, without secrets.
    pub fn conninfo(&self) -> String {
        self.settings.describe(self.chosen.get().unwrap_or(&self.settings.targets[0]))
    }

    pub fn sql(&self) -> Result<Sql> {
        self.connect(self.settings.text("dbname"))
    }

    pub fn replication(&self) -> Result<Replication> {
        self.connect("replication")
    }

    fn connect<C: Connection>(&self, database: &str) -> Result<C> {
        let mut targets: Vec<&Target> = self.settings.targets.iter().collect();
        if self.settings.text("load_balance_hosts") == "random" {
            let random = RandomState::new();
            targets.sort_by_key(|target| random.hash_one(target.to_string()));
        }
        let mut wishes = match self.settings.text("target_session_attrs") {
            "prefer-standby" => vec!["standby", "any"],
            other => vec![other],
        };
        if let Some(chosen) = self.chosen.get() {
            targets = vec![chosen];
            wishes = vec!["any"];
        }
        let mut last_error = None;
        for wish in wishes {
            for &target in &targets {
                match self.connect_to(target, database).and_then(|connection| require_role(connection, wish))
                {
                    Ok(connection) => {
                        self.chosen.get_or_init(|| target.clone());
                        return Ok(connection);
                    }
                    Err(Error::Interrupted) => return Err(Error::Interrupted),
                    Err(cause) => {
                        let failure = Error::Connect { target: target.to_string(), cause: Box::new(cause) };
                        if let Some(earlier) = last_error.replace(failure) {
                            tracing::debug!("{earlier}");
                        }
                    }
                }
            }
        }
        Err(last_error.unwrap_or(Error::Settings("no server is named".into())))
    }

    /// Connects with or without TLS, and then the other way if `sslmode` allows both.
    fn connect_to<C: Connection>(&self, target: &Target, database: &str) -> Result<C> {
        let (first, second) = match self.settings.text("sslmode") {
            _ if target.socket().is_some() => (Tls::Off, None),
            "disable" => (Tls::Off, None),
            "allow" => (Tls::Off, Some(Tls::Required)),
            "prefer" => (Tls::IfOffered, Some(Tls::Off)),
            _ => (Tls::Required, None),
        };
        // pg_hba.conf may admit only the other kind of connection.
        let is_about_tls =
            |error: &Error| error.server_code() == Some("28000") || matches!(error, Error::Tls(_));
        match (self.attempt_with_prompt(target, database, first), second) {
            (Err(error), Some(tls)) if is_about_tls(&error) => {
                let again = self.attempt_with_prompt(target, database, tls);
                again.map_err(|later| if is_about_tls(&later) { error } else { later })
            }
            (outcome, _) => outcome,
        }
    }

    /// The person is asked for a password at most once, however many connections follow.
    fn attempt_with_prompt<C: Connection>(&self, target: &Target, database: &str, tls: Tls) -> Result<C> {
        match (self.attempt(target, database, tls), &self.prompt) {
            (Err(Error::PasswordNeeded), Some(prompt)) if self.prompted.get().is_none() => {
                self.prompted.get_or_init(|| prompt(self.settings.user()));
                self.attempt(target, database, tls)
            }
            (outcome, _) => outcome,
        }
    }

    fn attempt<C: Connection>(&self, target: &Target, database: &str, tls: Tls) -> Result<C> {
        let timeout = match self.settings.number::<i32>("connect_timeout")? {
            Some(seconds @ 1..) => Duration::from_secs(seconds as u64),
            _ => Duration::MAX,
        };
        let typed = self.prompted.get().cloned().flatten().map(String::into_bytes);
        let password = self.settings.password(target, database).or(typed);
        let connect = async {
            let transport = Transport::open(&self.settings, target, tls).await?;
            C::log_in(Login { settings: &self.settings, driver: self.driver.clone(), transport, password })
                .await
        };
        self.driver.run(async { tokio::time::timeout(timeout, connect).await.map_err(std::io::Error::from)? })
    }
}

/// `wish` is a value of `target_session_attrs`.
fn require_role<C: Connection>(mut connection: C, wish: &str) -> Result<C> {
    let suits = match wish {
        "any" => true,
        "standby" => connection.server_role()?.is_standby,
        "primary" => !connection.server_role()?.is_standby,
        "read-only" => connection.server_role()?.is_read_only,
        _ => !connection.server_role()?.is_read_only,
    };
    if suits { Ok(connection) } else { Err(Error::Protocol(format!("the server is not {wish}"))) }
}
