//! The C library. `include/probackup_lib.h` is its documentation, and what that asks of a caller is what makes
//! each of these functions safe to call.

#![expect(clippy::missing_safety_doc, reason = "the header has it")]

mod callbacks;
mod calls;
mod logger;
mod metadata;
mod types;

use std::panic::{AssertUnwindSafe, catch_unwind};

use pgthaw_engine::{Error, Result};

use crate::types::{
    BackupOptionsLib, ConnectOptionsLib, Logger, MergeOptionsLib, MetadataProviderLib, RestoreOptionsLib,
};

/// Runs a call. A failure or a panic is logged, and goes no further.
fn guarded<T>(call: impl FnOnce() -> Result<T>) -> Option<T> {
    let logged = |call| {
        logger::install();
        let outcome: Result<T> =
            catch_unwind(call).unwrap_or_else(|_| Err(Error::Failed("the library has panicked".into())));
        outcome.inspect_err(|error| tracing::error!("{error}")).ok()
    };
    catch_unwind(AssertUnwindSafe(|| logged(AssertUnwindSafe(call)))).unwrap_or(None)
}

fn given<'a, T>(pointer: Option<&'a T>, name: &str) -> Result<&'a T> {
    pointer.ok_or_else(|| Error::Failed(format!("{name} is NULL")))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn backup(
    server: Option<&ConnectOptionsLib>,
    options: Option<&BackupOptionsLib>,
    provider: Option<&MetadataProviderLib>,
) -> bool {
    guarded(|| {
        calls::backup(given(server, "conn_opt")?, given(options, "backup_opt")?, given(provider, "metadata")?)
    })
    .is_some()
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn restore(
    options: Option<&RestoreOptionsLib>,
    provider: Option<&MetadataProviderLib>,
) -> bool {
    guarded(|| calls::restore(given(options, "restore_opt")?, given(provider, "metadata")?)).is_some()
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn validate(
    options: Option<&RestoreOptionsLib>,
    provider: Option<&MetadataProviderLib>,
    with_parents: bool,
) -> bool {
    guarded(|| calls::validate(given(options, "restore_opt")?, given(provider, "metadata")?, with_parents))
        .is_some()
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn merge(
    options: Option<&MergeOptionsLib>,
    provider: Option<&MetadataProviderLib>,
) -> bool {
    guarded(|| calls::merge(given(options, "merge_opt")?, given(provider, "metadata")?)).is_some()
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn identify_system(server: Option<&ConnectOptionsLib>) -> u64 {
    guarded(|| pgthaw_engine::backup::system_id(&calls::connector(given(server, "conn_opt")?)?)).unwrap_or(0)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn set_probackup_logger(info: Logger, warning: Logger, error: Logger) {
    *logger::LOGGERS.write() = Some([info, warning, error]);
}
