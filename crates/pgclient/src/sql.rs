//! An ordinary SQL session.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio_postgres::config::{ChannelBinding, SslMode, SslNegotiation};
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{AsyncMessage, Client, Config};

use crate::connection::{Connection, Login, ServerRole};
use crate::runtime::Driver;
use crate::transport::AlreadyNegotiated;
use crate::{Error, Result, Row};

/// Often enough for any firewall that drops idle connections.
const HEARTBEAT: Duration = Duration::from_secs(10);

/// What a server, a database or a role may have set otherwise for its applications. None of these statements takes a
/// snapshot, which a standby refuses at the serializable level.
const OWN_SETTINGS: &str = "SET statement_timeout = 0; SET lock_timeout = 0; SET idle_session_timeout = 0;
    SET idle_in_transaction_session_timeout = 0; SET default_transaction_isolation = 'read committed';
    SET default_transaction_deferrable = off; SET exit_on_error = off; SET client_min_messages = warning";
/// Versions before 17 do not have it.
const NO_TRANSACTION_TIMEOUT: &str = "SELECT pg_catalog.set_config('transaction_timeout', '0', false)
    WHERE pg_catalog.current_setting('transaction_timeout', true) IS NOT NULL";

pub struct Sql {
    driver: Driver,
    client: Arc<Client>,
    /// Why the session has ended, once it has.
    lost: Arc<OnceLock<String>>,
    traffic: JoinHandle<()>,
    heartbeat: JoinHandle<()>,
}

type ConversionError = Box<dyn std::error::Error + Sync + Send>;

/// A column or a `text` parameter, in whatever encoding the session has.
#[derive(Debug)]
struct Raw<'a>(&'a [u8]);

impl<'a> FromSql<'a> for Raw<'a> {
    fn from_sql(_: &Type, bytes: &'a [u8]) -> std::result::Result<Self, ConversionError> {
        Ok(Raw(bytes))
    }

    fn accepts(kind: &Type) -> bool {
        matches!(*kind, Type::TEXT | Type::BYTEA)
    }
}

impl ToSql for Raw<'_> {
    fn to_sql(&self, _: &Type, out: &mut bytes::BytesMut) -> std::result::Result<IsNull, ConversionError> {
        out.extend_from_slice(self.0);
        Ok(IsNull::No)
    }

    fn accepts(kind: &Type) -> bool {
        *kind == Type::TEXT
    }

    to_sql_checked!();
}

impl Connection for Sql {
    async fn log_in(Login { settings, driver, transport, password }: Login<'_>) -> Result<Self> {
        let mut config = Config::new();
        config.user(settings.user()).dbname(settings.text("dbname"));
        config.application_name(settings.application_name()).options(settings.text("options"));
        // In this mode tokio-postgres sends nothing before it asks for the TLS stream, which is ready.
        config.ssl_mode(SslMode::Require).ssl_negotiation(SslNegotiation::Direct);
        config.channel_binding(match settings.text("channel_binding") {
            "disable" => ChannelBinding::Disable,
            "require" => ChannelBinding::Require,
            _ => ChannelBinding::Prefer,
        });
        if let Some(password) = password {
            config.password(password);
        }
        let (client, mut connection) = config.connect_raw(transport, AlreadyNegotiated).await?;
        let client = Arc::new(client);
        let lost = Arc::new(OnceLock::new());
        let reason = lost.clone();
        let traffic = tokio::spawn(async move {
            let why = loop {
                match std::future::poll_fn(|cx| connection.poll_message(cx)).await {
                    Some(Ok(AsyncMessage::Notice(notice))) if notice.severity() == "WARNING" => {
                        tracing::warn!("the server says: {}", notice.message());
                    }
                    Some(Ok(_)) => {}
                    Some(Err(error)) => break Error::from(error).to_string(),
                    None => break "it was closed".to_owned(),
                }
            };
            reason.get_or_init(|| why);
        });
        let beating = client.clone();
        let heartbeat = tokio::spawn(async move {
            while !beating.is_closed() {
                tokio::time::sleep(HEARTBEAT).await;
                // A failure shows in `lost`.
                let _ = beating.batch_execute("").await;
            }
        });
        client.batch_execute(OWN_SETTINGS).await?;
        if !settings.text("options").contains("role") {
            client.batch_execute("SET ROLE NONE").await?;
        }
        client.batch_execute(NO_TRANSACTION_TIMEOUT).await?;
        Ok(Self { driver, client, lost, traffic, heartbeat })
    }

    fn server_role(&mut self) -> Result<ServerRole> {
        let query = "SELECT pg_catalog.pg_is_in_recovery()::text, pg_catalog.current_setting('transaction_read_only')";
        let row = self.query_one(query, &[])?;
        Ok(ServerRole { is_standby: row.get(0)?, is_read_only: row.text(1) == b"on" })
    }
}

impl Sql {
    /// Fails if the session has ended. Costs no round trip.
    pub fn check_alive(&self) -> Result<()> {
        self.lost.get().map_or(Ok(()), |why| Err(Error::Lost(why.clone())))
    }

    pub fn execute(&self, statements: &str) -> Result<()> {
        self.check_alive()?;
        self.driver.run(async { Ok(self.client.batch_execute(statements).await?) })
    }

    /// The parameters are `text`, and each column must be `text` or `bytea`.
    pub fn query(&self, query: &str, parameters: &[&str]) -> Result<Vec<Row>> {
        self.query_bytes(query, &parameters.iter().map(|text| text.as_bytes()).collect::<Vec<_>>())
    }

    /// The same, for parameters that need not be UTF-8.
    pub fn query_bytes(&self, query: &str, parameters: &[&[u8]]) -> Result<Vec<Row>> {
        self.check_alive()?;
        let texts: Vec<Raw<'_>> = parameters.iter().map(|bytes| Raw(bytes)).collect();
        let parameters: Vec<_> = texts.iter().map(|text| (text as &(dyn ToSql + Sync), Type::TEXT)).collect();
        let rows = self.driver.run(async { Ok(self.client.query_typed(query, &parameters).await?) })?;
        let convert = |row: &tokio_postgres::Row| {
            let column = |index| Ok(row.try_get::<_, Option<Raw<'_>>>(index)?.map(|raw| raw.0.to_vec()));
            (0..row.len()).map(column).collect::<Result<_>>().map(Row)
        };
        rows.iter().map(convert).collect()
    }

    pub fn query_one(&self, query: &str, parameters: &[&str]) -> Result<Row> {
        Row::only(self.query(query, parameters)?)
    }
}

impl Drop for Sql {
    /// The session says goodbye once nothing holds the client, and the heartbeat does. It gets a second for that.
    fn drop(&mut self) {
        self.heartbeat.abort();
        let _ = self.driver.runtime.block_on(&mut self.heartbeat);
        let traffic = self.traffic.abort_handle();
        self.driver.runtime.spawn(async move {
            tokio::time::sleep(Duration::from_secs(1)).await;
            traffic.abort();
        });
    }
}
