//! Offering a command's key for buckets to the daemons of its volume.
//!
//! A command that opens the nodes itself uses its own key, so it must also work with that key when the
//! volume is mounted and the daemon's has expired. The key goes only to processes of the same user.

use std::io;
use std::path::Path;

use rustix::process::geteuid;

use super::socket::{self, Connection, Reply};
use crate::control::api::Request;
use crate::control::volume::Volume;

fn send(dir: &Path, socket: &str, request: &Request) -> io::Result<()> {
    let connection = Connection::open(dir, socket)?;
    let Some(mut connection) = connection.filter(|it| it.peer().0 == geteuid()) else {
        return Ok(());
    };
    connection.send(request)?;
    // The writer lets its nodes in again before it answers. A reader that is stopped must hold nobody up.
    while socket == socket::WRITER && matches!(connection.receive()?, Reply::Working { .. }) {}
    Ok(())
}

/// It is only an offer, so nothing that goes wrong stops the command. Daemons of 0.2.0 and before hang up on it.
pub fn offer_key(volume: &Volume) {
    let Some(request) = volume.key_offer().map(Request::OfferKey) else { return };
    let readers = socket::reader_names(&volume.dir);
    let readers = readers.inspect_err(|error| log::debug!("cannot find the readers: {error}"));
    for socket in readers.into_iter().flatten().chain([socket::WRITER.into()]) {
        if let Err(error) = send(&volume.dir, &socket, &request) {
            log::debug!("cannot offer the buckets' key on {socket}: {error}");
        }
    }
}
