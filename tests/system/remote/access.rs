//! Tokens, certificates, and the server as a service.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use rustix::process::Signal;

use super::cluster::Cluster;
use super::lab;
use crate::support::{Lab, MIB, assert_noise, write_noise};

/// Makes `ca.pem`, `node.pem` for 127.0.0.1 with `node.key`, and an unrelated `stranger.pem`.
fn make_certificates(lab: &Lab) {
    lab.sh("new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
            for ca in ca stranger; do $new -subj /CN=$ca -keyout $ca.key -out $ca.pem; done
            $new -subj /CN=node -CA ca.pem -CAkey ca.key -keyout node.key -out node.pem \\
                -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1");
}

#[test]
fn a_volume_works_over_tls_and_its_token_shows_nowhere() {
    let lab = lab();
    make_certificates(&lab);
    lab.set_env("GFRFS_LOG", "trace");
    for proxy in ["https_proxy", "HTTPS_PROXY", "ALL_PROXY"] {
        lab.set_env(proxy, "http://127.0.0.1:1");
    }
    let cluster = Cluster::new(&lab, 6, "--tls-cert node.pem --tls-key node.key --ca-file ca.pem");
    lab.sh(r"sed -i '1s/^/\xef\xbb\xbf/; s/$/\r/' ca.pem");
    let volume = cluster.volume("--ca-file ca.pem").and_mount("");
    write_noise(volume.path("file"), 1, 12 * MIB);
    volume.remount();
    let report = lab.run("mv disk1/node before; gfrfs repair vol --json").succeeds().json();
    assert!(
        report["bytes_written"].as_u64() > Some(4 * MIB) && report["bytes_relayed"] == 0,
        "{report}"
    );
    assert_noise(volume.path("file"), 1, 12 * MIB);

    let token = lab.sh("cat token");
    assert!((1..=6).all(|number| !cluster.job(number).stderr().contains(&token)));
    assert!(!volume.status().to_string().contains(&token));
    lab.run("grep -rlFf token -D skip vol disk? before").exits(1);
}

#[test]
fn a_wrong_token_or_certificate_is_reported_as_just_that() {
    let lab = lab();
    make_certificates(&lab);
    let secure = Cluster::new(&lab, 2, "--tls-cert node.pem --tls-key node.key").urls.join(" ");
    let plain = Cluster::new(&lab, 2, "").urls.join(" ");
    let itself = Cluster::new(&lab, 2, "--tls-cert ca.pem --tls-key ca.key").urls.join(" ");
    lab.sh("umask 077; echo another token altogether >wrong");
    let right = "--token-file token --ca-file ca.pem";
    for (args, urls, words) in [
        ("--token-file wrong --ca-file ca.pem", &secure, "does not accept the token"),
        ("--token-file wrong", &plain, "does not accept the token"),
        ("", &plain, "give --token-file"),
        ("--token-file token", &secure, "not signed by a trusted authority"),
        ("--token-file token --ca-file stranger.pem", &secure, "not signed by a trusted authority"),
        ("--token-file token --ca-file token", &secure, "not a file of PEM certificates"),
        (right, &secure.replace("127.0.0.1", "localhost"), "not valid for name"),
        (right, &itself, "not the authority's own"),
        (right, &secure.replace("https", "http"), "use https://"),
        (right, &plain.replace("http", "https"), "does not speak TLS"),
    ] {
        lab.run(&format!("gfrfs init vol {args} {urls}")).fails(1, &[words]);
    }
    assert_eq!(lab.sh("find disk? -mindepth 1"), "");

    lab.sh(&format!("GFRFS_TOKEN_FILE=token gfrfs init vol {plain}"));
    lab.run("GFRFS_TOKEN_FILE=wrong gfrfs mount --create vol mnt")
        .fails(1, &["does not accept the token"]);
}

#[test]
fn a_server_refuses_an_unsafe_start_and_warns_of_a_risky_one() {
    let lab = lab();
    make_certificates(&lab);
    lab.sh("mkdir dir; cp token dir/; ln -s dir/token link");
    for (args, words) in [
        ("", "give --token-file"),
        ("--token-file absent", "cannot read the token file"),
        ("--token-file /dev/null", "one line of text"),
        ("--token-file link", "inside the node's directory"),
        (
            "--token-file token --tls-cert node.pem --tls-key ca.key",
            "does not suit the certificate",
        ),
    ] {
        lab.run(&format!("gfrfs node dir --listen 127.0.0.1:0 {args}")).fails(1, &[words]);
    }
    lab.run("gfrfs node dir --listen 7070 --token-file token").fails(1, &["HOST:PORT"]);

    let cluster = Cluster::apart(&lab, 2);
    assert!(cluster.job(1).stderr().contains("plain HTTP"));
    let init = lab.run(&format!(
        "chmod 644 token; gfrfs init vol --token-file token {}",
        cluster.urls.join(" ")
    ));
    init.fails(0, &["chmod 600"]);
    assert_eq!(init.stderr.matches("plain HTTP").count(), 1, "{init}");
}

#[test]
fn a_server_tells_systemd_when_it_is_ready_and_stops_cleanly() {
    let lab = lab();
    let manager = UnixDatagram::bind(lab.path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let heard = || {
        let mut message = [0; 100];
        let len = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).trim_end().to_owned()
    };
    let mut server = lab.spawn(
        "NOTIFY_SOCKET=$PWD/notify GFRFS_TOKEN_FILE=token exec gfrfs node dir --listen 127.0.0.1:0",
    );
    assert_eq!(heard(), "READY=1");
    let _idle =
        std::net::TcpStream::connect(server.announced_url().replace("http://", "")).unwrap();
    server.signal(Signal::TERM);
    assert_eq!(heard(), "STOPPING=1");
    assert_eq!(server.wait().succeeds().stderr, "");
    assert!(!lab.path("dir").exists());
}
