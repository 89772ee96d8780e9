pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The command line is at fault.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
    #[error("cannot write the output: {0}")]
    Output(std::io::Error),
    /// Ends with this status; whatever there was to say has been said.
    #[error("exit status {0}")]
    Exit(u8),
}

impl Error {
    /// Any file can be closed to the wrong user, so that hint is given here, once.
    fn failed(mut message: String) -> Self {
        if message.ends_with(&std::io::Error::from(nix::errno::Errno::EACCES).to_string()) {
            message += "\nhint: run pgthaw as the server's user, and let that user own the catalog and the destination";
        }
        Error::Failed(message)
    }
}

macro_rules! failures {
    ($($library:ty),+) => {$(
        impl From<$library> for Error {
            fn from(error: $library) -> Self {
                Error::failed(error.to_string())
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
