//! Which history is meant, and which backup leads to it.
//!
//! A timeline's number does not name a history. A server that is rolled back writes its timeline a second
//! time, and the highest number may be somebody's test. So the choice is made from evidence:
//!
//! - [`facts`] is that evidence, as plain values, and [`survey`] reads it from a catalog.
//! - [`choice`] is the decision, with its reasons. [`contest`] decides between two histories.
//! - [`clock`] places a time among commits whose clock has jumped.
//! - [`continuity`] proves by content that the archive's WAL continues a backup.
//! - [`ahead`] judges the backups whose WAL the archive has not come to.
//!
//! Only `survey`, `continuity` and `ahead` read anything.

pub(crate) mod ahead;
pub(crate) mod choice;
pub(crate) mod clock;
mod contest;
pub(crate) mod continuity;
pub(crate) mod facts;
#[cfg(test)]
mod model;
pub(crate) mod survey;
