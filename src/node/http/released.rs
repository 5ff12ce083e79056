//! Today's client and server against conversations that the servers of releases really had.
//!
//! `tests/fixtures/servers/RELEASE.json` has the requests of [`converse`], and that release's answers.
//! With `GFRFS_RECORD_SERVER=PROGRAM`, the first test records the one of that gfrfs anew.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::tests::{IDENTITY, Rig, TOKEN, name, strip, writer};
use crate::node::*;

/// A request and its answer. Each character of a body stands for one byte.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Exchange {
    request: String,
    body: String,
    status: u16,
    answer: String,
}

fn text(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

fn bytes(text: &str) -> Vec<u8> {
    text.chars().map(|c| c as u8).collect()
}

/// Makes every call that a mount makes, and checks each result.
fn converse(node: &dyn Node) {
    let progress = &Progress::default();
    let [segment, pack, journal] = [Kind::Segment, Kind::Pack, Kind::Journal].map(|it| name(it, 1));
    let data = strip(100, 5);
    assert_eq!(node.probe().unwrap().contents, Contents::Empty);
    node.create(IDENTITY).unwrap();
    assert_eq!(node.put(pack, &["early".into()], progress), Err(Error::NotLocked));
    node.lock().unwrap();
    node.promise(writer(1), progress).unwrap();
    assert_eq!(node.promise(writer(0), progress), Err(Error::Fenced));
    let probe = node.probe().unwrap();
    assert_eq!((probe.contents, probe.fence), (Contents::Named(IDENTITY), Some(writer(1))));
    assert!(probe.locked && probe.disk.unwrap().free > 0);

    node.put(segment, &[data.slice(..10), data.slice(10..)], progress).unwrap();
    node.put(pack, &["pack".into()], progress).unwrap();
    node.put(journal, &["ab".into()], progress).unwrap();
    node.append(journal, 2, "cd".into(), progress).unwrap();
    assert!(matches!(node.append(journal, 2, "ef".into(), progress), Err(Error::Io(_))));
    assert_eq!(node.read(journal, 0, 100, progress).unwrap(), "abcd");
    assert_eq!(node.read(segment, 20, 1000, progress).unwrap(), data.slice(20..));
    assert_eq!(node.list(Kind::Pack, progress).unwrap(), [(pack.id, 4)]);
    assert_eq!(node.list(Kind::Journal, progress).unwrap(), [(journal.id, 4)]);
    let page = Page { objects: vec![(segment.id, 100)], next: None };
    assert_eq!(node.list_segments("", progress), Ok(page));
    assert_eq!([5, 4].map(|seed| node.verify(segment, 100, &[seed], progress)), [Ok(0), Ok(1)]);

    let share = Share { ranges: vec![0..40, 40..100], mix: None };
    let (parts, sent) = node.share(segment, &share, progress).unwrap();
    assert_eq!((Bytes::from(parts.concat()), sent), (data, 100));
    // The order is understood, and nothing can listen at its helper.
    let name = name(Kind::Segment, 2);
    let order =
        RebuildPlan { name, shares: vec![share], combine: None, strip_len: 100, seeds: vec![5] };
    let helper = Location::parse("http://127.0.0.1:0").unwrap();
    let pulled = node.pull(&order, &[helper], progress);
    assert!(matches!(&pulled, Err(Error::Io(why)) if why.starts_with("its helper")), "{pulled:?}");

    // Servers before 0.3.0 have no reserve.
    let held = node.hold_reserve(4096, progress);
    assert!(matches!(held, Ok(4096) | Err(Error::Unsupported)), "{held:?}");
    assert_eq!(node.release_reserve(4096, 0).err(), held.err());
    node.delete(segment).unwrap();
    assert_eq!(node.read(segment, 0, 1, progress), Err(Error::NotFound));
    node.unlock();
    assert!(!node.probe().unwrap().locked);
    node.await_lock(progress).unwrap();
    node.unlock();
}

/// The first line and the body of the next request.
fn read_request(stream: &TcpStream) -> (String, String) {
    let mut reader = BufReader::new(stream);
    let head =
        (&mut reader).lines().map(std::io::Result::unwrap).take_while(|line| !line.is_empty());
    let head: Vec<String> = head.collect();
    let len = head.iter().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; len.map_or(0, |len| len.parse().unwrap())];
    reader.read_exact(&mut body).unwrap();
    (head[0].trim_end_matches(" HTTP/1.1").into(), text(&body))
}

/// Asks a real server. In HTTP/1.0 its answer is never in chunks.
fn ask(server: SocketAddr, request: String, body: String) -> Exchange {
    let mut stream = TcpStream::connect(server).unwrap();
    let len = body.chars().count();
    let headers =
        format!("Authorization: Bearer {TOKEN}\r\nGfrfs-Session: 7\r\nContent-Length: {len}");
    stream.write_all(&bytes(&format!("{request} HTTP/1.0\r\n{headers}\r\n\r\n{body}"))).unwrap();
    let mut response = Vec::new();
    stream.read_to_end(&mut response).unwrap();
    let response = text(&response);
    let (head, answer) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.contains("gfrfs-api: 1\r"), "{head}");
    Exchange { request, body, status: head[9..12].parse().unwrap(), answer: answer.into() }
}

/// Has today's client [`converse`] with `answer`, and returns what was said.
fn listen(mut answer: impl FnMut(String, String) -> Exchange + Send + 'static) -> Vec<Exchange> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let location = Location::parse(&format!("http://{}", listener.local_addr().unwrap())).unwrap();
    let (sender, said) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().map(std::io::Result::unwrap) {
            let (request, body) = read_request(&stream);
            let exchange = answer(request, body);
            let Exchange { status, answer, .. } = &exchange;
            let len = answer.chars().count();
            let headers = format!("gfrfs-api: 1\r\nconnection: close\r\ncontent-length: {len}");
            let response = format!("HTTP/1.1 {status} -\r\n{headers}\r\n\r\n{answer}");
            sender.send(exchange).unwrap();
            stream.write_all(&bytes(&response)).unwrap();
        }
    });
    converse(&*Rig::new().connect(&location, TOKEN).unwrap());
    said.try_iter().collect()
}

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/servers")
}

fn record(program: &str) {
    let version = Command::new(program).arg("--version").output().unwrap().stdout;
    let release = text(&version).trim().trim_start_matches("gfrfs ").to_owned();
    let scratch = tempfile::tempdir().unwrap();
    std::fs::write(scratch.path().join("token"), TOKEN).unwrap();
    // So long a lease is never renewed meanwhile.
    let arguments = "node node --token-file token --listen 127.0.0.1:0 --lease 60".split(' ');
    let mut command = Command::new(std::path::absolute(program).unwrap());
    command.args(arguments).current_dir(&scratch).stdout(Stdio::piped());
    let mut server = command.spawn().unwrap();
    let url = BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let address = url.trim_start_matches("http://").parse().unwrap();
    let said =
        std::panic::catch_unwind(|| listen(move |request, body| ask(address, request, body)));
    server.kill().and_then(|()| server.wait()).unwrap();
    let json = serde_json::to_string_pretty(&said.unwrap()).unwrap();
    std::fs::write(folder().join(format!("{release}.json")), json + "\n").unwrap();
}

fn recordings() -> Vec<Vec<Exchange>> {
    let files = std::fs::read_dir(folder()).unwrap().map(|entry| entry.unwrap().path());
    let read = |file| serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    let all: Vec<Vec<Exchange>> = files.map(read).collect();
    assert!(!all.is_empty());
    all
}

#[test]
fn the_client_works_with_the_servers_of_releases() {
    if let Ok(program) = std::env::var("GFRFS_RECORD_SERVER") {
        record(&program);
    }
    for recording in recordings() {
        let mut script = recording.clone().into_iter();
        let said = listen(move |request, body| {
            let exchange = script.next().expect("the release was never asked so much");
            assert_eq!((&request, &body), (&exchange.request, &exchange.body));
            exchange
        });
        assert_eq!(said.len(), recording.len());
    }
}

/// Whether `new` has every field of `old`, each with a value of the same type.
fn extends(new: &Value, old: &Value) -> bool {
    match old {
        Value::Object(fields) => {
            fields.iter().all(|(name, old)| new.get(name).is_some_and(|new| extends(new, old)))
        }
        _ => std::mem::discriminant(new) == std::mem::discriminant(old),
    }
}

#[test]
fn the_server_answers_as_those_of_releases_did() {
    let parts = |exchange: &Exchange| {
        let (result, data) = exchange.answer.trim_start().split_once('\n').unwrap();
        (serde_json::from_str::<Value>(result).unwrap(), data.to_owned())
    };
    for recording in recordings() {
        let rig = Rig::new();
        for old in recording.into_iter().filter(|it| !it.answer.contains("no such call")) {
            let new = ask(rig.server.address, old.request.clone(), old.body.clone());
            let [(new_result, new_data), (old_result, old_data)] = [&new, &old].map(parts);
            let is_same = match old_result.get("Err") {
                Some(Value::String(_)) => new_result == old_result,
                _ => extends(&new_result, &old_result),
            };
            assert!(is_same && new_data == old_data, "{new:?}\n{old:?}");
        }
    }
}
