pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Settings(String),
    #[error("cannot connect to PostgreSQL at {target}: {cause}{}", connect_hint(.cause))]
    Connect {
        target: String,
        #[source]
        cause: Box<Error>,
    },
    #[error("cannot read {}: {source}", .path.display())]
    UnreadableKey { path: std::path::PathBuf, source: std::io::Error },
    #[error("the server asks for a password")]
    PasswordNeeded,
    #[error("the server asks for GSSAPI or another way to log in that pgthaw does not support")]
    UnsupportedAuthentication,
    /// `code` is the SQLSTATE, and `raised_in` the name of the server's source file that reports the error.
    #[error("{message}")]
    Server { code: String, message: String, raised_in: String },
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("the connection to the server was lost: {0}")]
    Lost(String),
    #[error("TLS: {0}")]
    Tls(String),
    #[error("{0}")]
    Protocol(String),
    #[error("interrupted")]
    Interrupted,
}

fn connect_hint(cause: &Error) -> &'static str {
    match cause {
        Error::Io(_) => "\nhint: is the server running? -h and -p say where it listens",
        Error::PasswordNeeded => "\nhint: give it in ~/.pgpass or PGPASSWORD",
        Error::Server { code, .. } if code == "3D000" => {
            "\nhint: -d names a database to connect to; any will do"
        }
        // A refusal by pg_hba.conf has the same code. A translated message only goes without this hint.
        Error::Server { code, message, .. } if code == "28000" && message.contains("does not exist") => {
            "\nhint: -U names the role to connect as"
        }
        _ => "",
    }
}

impl Error {
    /// Whether a server was reached, and did not let this connection in.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Error::Connect { cause, .. } if matches!(**cause, Error::Server { .. } | Error::PasswordNeeded))
    }

    /// The SQLSTATE, if it was the server that refused.
    pub fn server_code(&self) -> Option<&str> {
        match self {
            Error::Server { code, .. } => Some(code),
            Error::Connect { cause, .. } => cause.server_code(),
            _ => None,
        }
    }
}

/// A server's message, with what it adds to it.
pub(crate) fn in_full(message: &str, detail: Option<&str>, hint: Option<&str>) -> String {
    let detail = detail.map(|detail| format!(" ({detail})")).unwrap_or_default();
    let hint = hint.map(|hint| format!("\nhint: {hint}")).unwrap_or_default();
    format!("{message}{detail}{hint}")
}

impl From<openssl::error::ErrorStack> for Error {
    fn from(error: openssl::error::ErrorStack) -> Self {
        Error::Tls(error.to_string())
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(said) = error.as_db_error() {
            return Error::Server {
                code: said.code().code().into(),
                message: in_full(said.message(), said.detail(), said.hint()),
                raised_in: said.file().unwrap_or_default().into(),
            };
        }
        // tokio-postgres keeps the kinds of its errors private, so only their text tells them apart.
        let cause = std::error::Error::source(&error).map(ToString::to_string);
        match cause.as_deref() {
            Some("password missing") => Error::PasswordNeeded,
            Some("unsupported authentication method") => Error::UnsupportedAuthentication,
            _ if error.is_closed() => Error::Lost("it was closed".into()),
            Some(cause) => Error::Protocol(format!("{error}: {cause}")),
            None => Error::Protocol(error.to_string()),
        }
    }
}
