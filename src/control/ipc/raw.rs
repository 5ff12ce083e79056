//! A control connection while it carries a stream, which may stand still for any time.

use std::io::{self, Read, Write};

use super::socket::Connection;

/// It waits for as long as `goes_on` says so.
pub struct Raw<'a> {
    pub connection: &'a mut Connection,
    pub goes_on: &'a dyn Fn() -> bool,
}

impl Raw<'_> {
    fn patiently(
        &mut self,
        mut call: impl FnMut(&mut Connection) -> io::Result<usize>,
    ) -> io::Result<usize> {
        while (self.goes_on)() {
            match call(self.connection) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
        Err(io::Error::other("the volume is being closed"))
    }
}

impl Read for Raw<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.patiently(|connection| connection.read_some(out))
    }
}

impl Write for Raw<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.patiently(|connection| connection.write_some(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
