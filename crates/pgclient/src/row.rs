use std::str::FromStr;

use crate::{Error, Result};

/// One row of a result whose columns are all `text` or `bytea`.
#[derive(Debug)]
pub struct Row(pub(crate) Vec<Option<Vec<u8>>>);

impl Row {
    pub fn bytes(&self, column: usize) -> Option<&[u8]> {
        self.0.get(column)?.as_deref()
    }

    /// A column's bytes, which are empty if it is NULL.
    pub fn text(&self, column: usize) -> &[u8] {
        self.bytes(column).unwrap_or_default()
    }

    /// For a `boolean` column of a simple query.
    pub fn is_true(&self, column: usize) -> bool {
        self.text(column) == b"t"
    }

    pub fn get<T: FromStr>(&self, column: usize) -> Result<T> {
        self.bytes(column).and_then(|bytes| str::from_utf8(bytes).ok()?.parse().ok()).ok_or_else(|| {
            Error::Protocol(format!("the server's answer has an unexpected column {}", column + 1))
        })
    }

    pub(crate) fn only(rows: Vec<Row>) -> Result<Row> {
        let [row] =
            rows.try_into().map_err(|_| Error::Protocol("the server's answer is not one row".into()))?;
        Ok(row)
    }
}
