use std::error::Error as StdError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The command line is at fault.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
    /// Any file can be closed to the wrong user, so that hint is given here, once.
    #[error(
        "{0}\nhint: run pgthaw as the server's user, and let that user own the catalog and the destination"
    )]
    AccessDenied(String),
    #[error("cannot write the output: {0}")]
    Output(std::io::Error),
    /// Ends with this status; whatever there was to say has been said.
    #[error("exit status {0}")]
    Exit(u8),
}

impl Error {
    pub fn usage(message: &str) -> Self {
        Error::Usage(message.into())
    }
}

/// Whether the system has denied access to a file. A server's socket does not count, as that has a hint of its own.
fn is_access_denied(error: &(dyn StdError + 'static)) -> bool {
    if let Some(cause) = error.downcast_ref::<Box<pgthaw_pgclient::Error>>()
        && let pgthaw_pgclient::Error::Io(_) = **cause
    {
        return false;
    }
    match error.downcast_ref::<std::io::Error>() {
        Some(error) => error.raw_os_error() == Some(nix::libc::EACCES),
        None => error.source().is_some_and(is_access_denied),
    }
}

macro_rules! failures {
    ($($library:ty),+) => {$(
        impl From<$library> for Error {
            fn from(error: $library) -> Self {
                let message = error.to_string();
                if is_access_denied(&error) { Error::AccessDenied(message) } else { Error::Failed(message) }
            }
        }
    )+};
}
failures!(
    pgthaw_catalog::Error,
    pgthaw_clone::Error,
    pgthaw_engine::Error,
    pgthaw_pgclient::Error,
    pgthaw_storage::Error
);

#[test]
fn a_closed_file_gets_the_hint_about_users_and_a_closed_socket_does_not() {
    use pgthaw_pgclient::Error::{Connect, Io, UnreadableKey};
    let denied = || std::io::Error::from(nix::errno::Errno::EACCES);
    let connecting = |cause| Error::from(Connect { target: "host".into(), cause: Box::new(cause) });
    let closed_key = UnreadableKey { path: "key".into(), source: denied() };
    assert!(matches!(connecting(closed_key), Error::AccessDenied(_)));
    assert!(matches!(connecting(Io(denied())), Error::Failed(_)));
}
