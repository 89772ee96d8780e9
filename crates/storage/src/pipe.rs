//! A store that is only a stream: whatever is created goes into it, one object after another.

use std::io::{self, Write};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Durability, Error, IfExists, Listed, Object, Result, Store, Upload};

const NAME: &str = "the stream";

#[derive(Clone)]
pub struct Pipe(pub Arc<Mutex<dyn Write + Send>>);

fn write_only<T>() -> Result<T> {
    Err(Error::io("look into", NAME, io::ErrorKind::Unsupported.into()))
}

impl Store for Pipe {
    fn describe(&self, _: &str) -> String {
        NAME.into()
    }

    fn create(&self, _: &str, _: Durability) -> Result<Box<dyn Upload>> {
        Ok(Box::new(self.clone()))
    }

    fn open(&self, _: &str) -> Result<Box<dyn Object>> {
        write_only()
    }

    fn list(&self, _: &str) -> Result<Vec<Listed>> {
        write_only()
    }

    fn stat(&self, _: &str) -> Result<Listed> {
        write_only()
    }

    fn delete(&self, _: &str) -> Result<()> {
        write_only()
    }

    fn make_directory(&self, _: &str) -> Result<()> {
        write_only()
    }
}

impl Upload for Pipe {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.lock().write_all(bytes).map_err(|error| Error::io("send", NAME, error))
    }

    fn publish(self: Box<Self>, _: IfExists) -> Result<()> {
        self.0.lock().flush().map_err(|error| Error::io("send", NAME, error))
    }
}
