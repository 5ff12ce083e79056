//! The fuzz target for the node API: requests to a server on loopback, and a server's answers.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bytes::Bytes;

use super::wire::{self, Pull};
use super::{Server, ServerOptions};
use crate::node::{Access, Buffer, Identity, NodeId, Probe, Result, VolumeId, WriterId, block};

const TOKEN: &str = "0123456789abcdef0123";
const OBJECT: &str = "00000001-0000000000000001-000000000001";
const WAIT: Duration = Duration::from_secs(20);

/// Two strips of 100 bytes, with the seeds 1 and 2.
fn object() -> Bytes {
    let mut bytes = Buffer::new(200);
    bytes.fill(3);
    bytes.chunks_mut(100).zip(1..).for_each(|(strip, seed)| block::write_checksums(strip, seed));
    bytes.freeze()
}

/// Says whether the call has succeeded.
fn ask(server: &Server, line: &[u8], body: &[u8]) -> bool {
    let headers = format!(
        " HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\nGfrfs-Session: 7\r\nConnection: close\r\n\
         Content-Length: {}\r\n\r\n",
        body.len()
    );
    let mut stream = TcpStream::connect(server.address).expect("the server listens");
    stream.set_read_timeout(Some(WAIT)).expect("the time is not zero");
    let mut response = Vec::new();
    let sent = stream.write_all(&[line, headers.as_bytes(), body].concat());
    // A server that closes with input unread resets the connection.
    let received = sent.and_then(|()| stream.read_to_end(&mut response));
    assert!(!received.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock));
    let response = String::from_utf8_lossy(&response);
    assert!(!response.contains("the server failed"), "{response}");
    response.contains("{\"Ok\":")
}

fn serve(line: &[u8], body: &[u8]) -> bool {
    let root = std::env::temp_dir().join(format!("gfrfs-fuzz-{}", std::process::id()));
    std::fs::create_dir(&root)
        .and_then(|()| std::fs::write(root.join("token"), TOKEN))
        .expect("room");
    let options = ServerOptions {
        directory: root.join("node"),
        listen: "127.0.0.1:0".into(),
        access: Access { token_file: Some(root.join("token")), ..Access::default() },
        tls: None,
        lease: WAIT,
        stall: WAIT,
    };
    let server = Server::start(options).expect("loopback has a free port");
    let identity = Identity { volume: VolumeId(1), node: NodeId(2) };
    assert!(ask(&server, b"POST /v1/create", &wire::json(&identity)));
    assert!(ask(&server, b"POST /v1/lock", b""));
    assert!(ask(&server, b"POST /v1/promise", &wire::json(&WriterId { epoch: 1, nonce: 1 })));
    assert!(ask(&server, format!("PUT /v1/segments/{OBJECT}").as_bytes(), &object()));
    let succeeded = ask(&server, line, body);
    drop(server);
    let left = std::fs::read_dir(&root).expect("it is ours").count();
    std::fs::remove_dir_all(&root).expect("it is ours");
    assert_eq!(left, 2, "nothing is written outside the node");
    succeeded
}

/// A method and a path on one line, and a body; or else the body of a pull, or of an answer.
pub fn node_api(input: &[u8]) -> bool {
    let end = input.iter().position(|&byte| byte == b'\n').unwrap_or(input.len());
    let (line, body) = input.split_at(end);
    let is_request =
        line.split(|&byte| byte == b' ').nth(1).is_some_and(|it| it.starts_with(b"/v1"));
    if is_request {
        // A server would call whatever hosts a pull names.
        return !input.windows(4).any(|word| word == b"pull") && serve(line, body);
    }
    if let Ok(Pull { order, .. }) = serde_json::from_slice(input) {
        return order.assemble(&[object()]).is_ok();
    }
    wire::decode_listing(input).is_some() || serde_json::from_slice::<Result<Probe>>(input).is_ok()
}
