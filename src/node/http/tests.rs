//! The client against a server in this process, and the server against requests that no client makes.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::{Server, ServerOptions};
use crate::node::*;

pub const TOKEN: &str = "0123456789abcdef0123";
const AUTHORIZED: &str = "Authorization: Bearer 0123456789abcdef0123\r\nConnection: close";
const STALL: Duration = Duration::from_secs(5);
pub const IDENTITY: Identity = Identity { volume: VolumeId(1), node: NodeId(2) };

pub fn writer(epoch: u64) -> WriterId {
    WriterId { epoch, nonce: u64::MAX }
}

pub fn name(kind: Kind, serial: u64) -> Name {
    Name { kind, id: ObjectId { writer: writer(1), serial } }
}

pub struct Rig {
    pub server: Server,
    root: tempfile::TempDir,
}

impl Rig {
    pub fn new() -> Rig {
        let root = tempfile::tempdir().unwrap();
        std::fs::write(root.path().join("token"), TOKEN).unwrap();
        Rig { server: Rig::serve(&root, "127.0.0.1:0".into()), root }
    }

    fn serve(root: &tempfile::TempDir, listen: String) -> Server {
        let access = Access { token_file: Some(root.path().join("token")), ..Access::default() };
        let directory = root.path().join("node");
        let lease = Duration::from_secs(2);
        Server::start(ServerOptions { directory, listen, access, tls: None, lease, stall: STALL })
            .unwrap()
    }

    fn directory(&self) -> PathBuf {
        self.root.path().join("node")
    }

    fn location(&self) -> Location {
        Location::parse(&format!("http://{}", self.server.address)).unwrap()
    }

    pub fn connect(&self, location: &Location, token: &str) -> Result<Arc<dyn Node>> {
        let file = self.root.path().join("copy");
        std::fs::write(&file, token).unwrap();
        location.connect(&Access { token_file: Some(file), ..Access::default() })
    }

    fn client(&self) -> Arc<dyn Node> {
        self.connect(&self.location(), TOKEN).unwrap()
    }

    fn writer(&self) -> Arc<dyn Node> {
        let node = self.client();
        node.create(IDENTITY)
            .and_then(|()| node.lock())
            .and_then(|()| node.promise(writer(1), &Progress::default()))
            .unwrap();
        node
    }

    fn open(&self, line: &str, headers: &str, body: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.server.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let request = format!("{line} HTTP/1.1\r\nHost: node\r\n{headers}\r\n\r\n{body}");
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    /// The response to a request of session 7.
    fn ask(&self, line: &str, body: &str) -> String {
        let headers = format!("{AUTHORIZED}\r\nGfrfs-Session: 7\r\nContent-Length: {}", body.len());
        rest(self.open(line, &headers, body))
    }

    /// Sends two of an upload's four bytes in session 7, and returns once the server is reading them.
    fn begin_upload(&self, name: Name) -> TcpStream {
        const GO_ON: &[u8; 25] = b"HTTP/1.1 100 Continue\r\n\r\n";
        let headers = format!(
            "{AUTHORIZED}\r\nGfrfs-Session: 7\r\nContent-Length: 4\r\nExpect: 100-continue"
        );
        let mut stream = self.open(&format!("PUT /v1/{name}"), &headers, "");
        let mut answer = [0; 25];
        stream.read_exact(&mut answer).unwrap();
        assert_eq!(&answer, GO_ON);
        stream.write_all(b"ab").unwrap();
        stream
    }
}

fn rest(mut stream: TcpStream) -> String {
    let mut response = Vec::new();
    // A server that closes with input unread resets the connection.
    if let Err(error) = stream.read_to_end(&mut response) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&response).into()
}

pub fn strip(len: usize, seed: u64) -> Bytes {
    let mut bytes: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
    block::write_checksums(&mut bytes, seed);
    bytes.into()
}

/// A server that gives every request the same response.
fn impostor(response: String) -> Location {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let location = Location::parse(&format!("http://{}", listener.local_addr().unwrap())).unwrap();
    std::thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
        stream.write_all(response.as_bytes()).unwrap();
    });
    location
}

#[test]
fn a_served_directory_is_an_ordinary_node() {
    let rig = Rig::new();
    let progress = &Progress::default();
    assert_eq!(rig.client().probe().unwrap().contents, Contents::Empty);
    assert_eq!(rig.client().lock(), Err(Error::NotFound));
    assert!(!rig.directory().exists());

    let node = rig.writer();
    let local = Directory::new(rig.directory());
    let segment = name(Kind::Segment, 1);
    let journal = name(Kind::Journal, 1);
    let data = strip(3 << 20, 5);
    node.put(segment, &[data.slice(..1000), Bytes::new(), data.slice(1000..)], progress).unwrap();
    node.put(journal, &["\n\nab".into()], progress).unwrap();
    node.append(journal, 4, "cd".into(), progress).unwrap();
    assert!(matches!(node.append(journal, 4, "ef".into(), progress), Err(Error::Io(_))));
    for node in [&*node, &local] {
        assert_eq!(node.read(segment, 0, u64::MAX, progress).unwrap(), data);
        assert_eq!(node.read(segment, 4097, 10, progress).unwrap(), data.slice(4097..4107));
        assert_eq!(node.read(segment, u64::MAX, 10, progress).unwrap(), "");
        assert_eq!(node.read(journal, 0, 100, progress).unwrap(), "\n\nabcd");
        assert_eq!(node.list(Kind::Segment, progress).unwrap(), [(segment.id, 3 << 20)]);
        assert_eq!(node.list(Kind::Pack, progress).unwrap(), []);
        assert_eq!(node.verify(segment, 3 << 20, &[5], progress), Ok(0));
        assert_eq!(node.verify(segment, 3 << 20, &[4], progress), Ok(768));
        assert_eq!(node.probe().unwrap().fence, Some(writer(1)));
    }
    node.delete(segment).unwrap();
    assert_eq!(node.read(segment, 0, 1, progress), Err(Error::NotFound));
    assert_eq!(local.lock(), Err(Error::Busy));
    node.unlock();
    assert_eq!(local.lock(), Ok(()));
    assert_eq!(node.lock(), Err(Error::Busy));
}

#[test]
fn a_live_writer_keeps_its_lease_and_a_dead_one_loses_it() {
    let rig = Rig::new();
    let progress = &Progress::default();
    let first = rig.writer();
    let second = rig.client();
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(second.lock(), Err(Error::Busy));
    assert_eq!(second.await_lock(progress), Err(Error::Busy));
    second.unlock();
    assert!(first.probe().unwrap().locked && !second.probe().unwrap().locked);
    assert_eq!(second.delete(name(Kind::Pack, 1)), Err(Error::NotLocked));

    drop(first);
    assert_eq!(second.await_lock(progress), Ok(()));
    assert_eq!(
        second.delete(name(Kind::Pack, 1)),
        Err(Error::NotLocked),
        "it has promised nothing"
    );
    assert_eq!(second.promise(writer(0), &Progress::default()), Err(Error::Fenced));
    assert_eq!(second.promise(writer(2), &Progress::default()), Ok(()));
}

#[test]
fn an_upload_that_outlives_its_lease_is_not_stored() {
    let rig = Rig::new();
    let progress = &Progress::default();
    let next = rig.client();
    let pack = name(Kind::Pack, 1);
    next.create(IDENTITY).unwrap();
    assert!(rig.ask("POST /v1/lock", "").contains(r#"{"Ok":2000}"#));
    assert!(rig.ask("POST /v1/promise", r#"{"epoch":1,"nonce":1}"#).contains(r#"{"Ok":null}"#));
    let [mut early, mut late] = [(); 2].map(|()| rig.begin_upload(pack));

    next.await_lock(progress).unwrap();
    early.write_all(b"cd").unwrap();
    assert!(rest(early).contains("NotLocked"));
    next.promise(writer(2), &Progress::default()).unwrap();
    late.write_all(b"cd").unwrap();
    assert!(rest(late).contains("NotLocked"));
    assert_eq!(next.list(Kind::Pack, progress).unwrap(), []);
}

#[test]
fn a_restart_costs_the_lease_and_nothing_else() {
    let rig = Rig::new();
    let node = rig.writer();
    let directory = rig.directory();
    let address = rig.server.address;
    let Rig { server, root } = rig;
    drop(server);
    assert!(matches!(node.probe(), Err(Error::Unreachable(_))));
    let _server = Rig::serve(&root, address.to_string());
    assert!(!node.probe().unwrap().locked);
    assert_eq!(node.delete(name(Kind::Pack, 1)), Err(Error::NotLocked));
    assert_eq!(node.lock(), Ok(()));
    assert_eq!(Directory::new(directory).lock(), Err(Error::Busy));
}

#[test]
fn a_newcomer_pulls_checked_shares_or_says_why_not() {
    let [one, two, own] = [(); 3].map(|()| Rig::new());
    let progress = &Progress::default();
    let segment = name(Kind::Segment, 1);
    let newcomer = own.writer();
    one.writer().put(segment, &[strip(8192, 10), strip(8192, 20)], progress).unwrap();
    two.writer().put(segment, &[strip(8192, 30)], progress).unwrap();
    let share = |range| Share { ranges: vec![range], mix: None };
    let shares = vec![share(8192..16384), share(0..8192)];
    let order =
        RebuildPlan { name: segment, shares, combine: None, strip_len: 8192, seeds: vec![20, 30] };
    let pull = |second| newcomer.pull(&order, &[one.location(), second], progress);

    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = Location::parse(&format!("http://{}", silent.local_addr().unwrap())).unwrap();
    assert!(matches!(pull(silent), Err(Error::Io(why)) if why.contains("no answer for 3 s")));
    assert_eq!(pull(Location::Directory(two.directory())), Err(Error::Unsupported));
    assert_eq!(pull(one.location()), Err(Error::Damaged));
    assert_eq!(pull(own.location()), Err(Error::NotFound));
    assert_eq!(pull(two.location()), Ok(vec![8192, 8192]));
    assert_eq!(newcomer.verify(segment, 8192, &[20, 30], progress), Ok(0));
}

#[test]
fn only_the_token_opens_the_server_however_its_file_was_saved() {
    let rig = Rig::new();
    let probe = |token: &str| rig.connect(&rig.location(), token)?.probe();
    for saved in [format!("\u{feff}{TOKEN}"), format!("{TOKEN}\r\n"), format!("{TOKEN}\n\n")] {
        assert!(probe(&saved).is_ok(), "{saved:?}");
    }
    for wrong in
        ["", "\n", &TOKEN[1..], &format!("{TOKEN}4"), &format!("{TOKEN}\nx"), &TOKEN.repeat(60)]
    {
        let Err(Error::Denied(why)) = probe(wrong) else { panic!("{wrong:?} passed") };
        assert!(why.contains("token") && !why.contains(&TOKEN[1..]), "{why}");
    }
    for line in ["GET /", "GET /v1/probe", "POST /v1/lock", "GET /v2/probe"] {
        assert!(rest(rig.open(line, "Gfrfs-Session: 7", "")).starts_with("HTTP/1.1 401"), "{line}");
    }
}

#[test]
fn malformed_and_oversized_requests_are_refused() {
    let rig = Rig::new();
    let node = rig.writer();
    let pack = name(Kind::Pack, 1);
    node.put(pack, &[strip(4096, 1)], &Progress::default()).unwrap();
    let max = u64::MAX;
    let many = vec![r#"{"start":0,"end":1}"#; 20_000].join(",");
    for (line, body) in [
        ("GET /v1/../token", ""),
        ("GET /v1/packs/../../token", ""),
        ("GET /v1/packs/..%2f..%2ftoken", ""),
        ("PUT /v1/gfrfs-node", ""),
        ("DELETE /v1/packs/", ""),
        (&format!("GET /v1/{pack}?offset=-1"), ""),
        (&format!("POST /v1/{pack}/append?offset=4096"), ""),
        ("POST /v1/promise", "{"),
        (&format!("POST /v1/{pack}/verify"), &format!(r#"{{"strip_len":{max},"seeds":[1,2]}}"#)),
        (
            &format!("POST /v1/{pack}/share"),
            &format!(r#"{{"ranges":[{{"start":0,"end":{max}}}]}}"#),
        ),
        (&format!("POST /v1/{pack}/share"), r#"{"ranges":[{"start":9,"end":1}]}"#),
        (&format!("POST /v1/{pack}/share"), &format!(r#"{{"ranges":[{many}]}}"#)),
    ] {
        let response = rig.ask(line, body);
        assert!(
            response.contains(r#"{"Err":{"Refused""#) && !response.contains(TOKEN),
            "{line}: {response}"
        );
    }
    let put = format!("PUT /v1/{pack}");
    for (line, header, status) in [
        (&*put, format!("Content-Length: {}", MAX_OBJECT + 1), 413),
        (&put, "Transfer-Encoding: chunked".into(), 411),
        ("POST /v1/pull", "Content-Length: 20000000".into(), 400),
        ("GET /v1/probe", format!("Padding: {}", "x".repeat(20_000)), 431),
        ("GET /v2/probe", "Accept: */*".into(), 404),
    ] {
        let response = rest(rig.open(line, &format!("{AUTHORIZED}\r\n{header}"), ""));
        assert!(response.starts_with(&format!("HTTP/1.1 {status}")), "{status}: {response}");
    }
    assert_eq!(node.verify(pack, 4096, &[1], &Progress::default()), Ok(0));
}

#[test]
fn a_client_that_stalls_is_dropped_and_holds_nobody_up() {
    let rig = Rig::new();
    let progress = &Progress::default();
    let node = rig.writer();
    let pack = name(Kind::Pack, 1);
    let len = 32 << 20;
    node.put(pack, &[vec![0; len].into()], progress).unwrap();
    let mut headless = TcpStream::connect(rig.server.address).unwrap();
    headless.set_read_timeout(Some(10 * STALL)).unwrap();
    headless.write_all(b"GET /v1/probe HTTP/1.1\r\n").unwrap();
    let unread = rig.open(&format!("GET /v1/{pack}"), AUTHORIZED, "");
    let unfinished = rig.begin_upload(pack);

    assert_eq!(node.read(pack, 0, 2, progress).unwrap(), [0, 0][..]);
    assert!(rest(unfinished).contains("stalled"));
    assert!(!rest(headless).contains("200"));
    std::thread::sleep(STALL / 2);
    assert!(rest(unread).len() < len);
}

#[test]
fn what_is_not_a_node_is_named_and_not_believed() {
    let rig = Rig::new();
    let answer = |head: &str, body: &str| {
        let response = format!("HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let node = rig.connect(&impostor(response), TOKEN).unwrap();
        node.read(name(Kind::Pack, 1), 0, 4, &Progress::default()).unwrap_err().to_string()
    };
    let ours = "200 OK\r\nGfrfs-Api: 1";
    for (head, body, reason) in [
        (&*format!("307 Moved\r\nLocation: {}/v1/probe", rig.location()), "", "redirect"),
        ("200 OK", "<html>", "not a gfrfs node"),
        ("404 Not Found\r\nGfrfs-Api: 2", "", "version \"2\""),
        (ours, "{\"Ok\":999999999999}\n", "does not follow"),
        (ours, "{\"Ok\":4}\nab", "stated 4 bytes"),
        (ours, "{\"Ok\":4}\nabcde", "stated 4 bytes"),
        (ours, "\n\n", "middle of a call"),
        (ours, "{\"Err\":{\"Io\":\"two\\nlines\"}}\n", "two lines"),
    ] {
        assert!(answer(head, body).contains(reason), "{reason}: {}", answer(head, body));
    }
}
