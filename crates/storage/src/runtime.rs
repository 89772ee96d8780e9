//! The threads on which network calls run. They start with the first such call.

use std::io;
use std::sync::OnceLock;

use tokio::runtime::{Builder, Runtime};

use crate::{Error, Result};

pub(crate) fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<io::Result<Runtime>> = OnceLock::new();
    let start = || {
        let workers = std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 8);
        Builder::new_multi_thread().worker_threads(workers).thread_name("storage").enable_all().build()
    };
    RUNTIME
        .get_or_init(start)
        .as_ref()
        .map_err(|error| Error::failed("start", "the network's threads", error))
}
