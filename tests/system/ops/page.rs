//! The status page, in headless Chromium. With `GFRFS_SCREENSHOTS=DIR` it also leaves pictures there.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{get, mount_with_metrics, write_program};
use crate::support::{Lab, MIB, Volume, wait_until, write_noise};

/// The page once its script has run, less that script and the style.
fn browse(lab: &Lab, url: &str, name: &str) -> String {
    let page = lab.sh(&format!(
        r#"HOME=$PWD chromium --headless --no-sandbox --disable-gpu --no-proxy-server --hide-scrollbars \
               --disable-background-networking --disable-component-update \
               --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --user-data-dir=browser \
               --window-size=1200,1000 --virtual-time-budget=500 --dump-dom \
               ${{GFRFS_SCREENSHOTS:+"--screenshot=$GFRFS_SCREENSHOTS/{name}.png"}} {url}"#
    ));
    page.split("<style>").next().unwrap().into()
}

fn view(lab: &Lab, url: &str) -> serde_json::Value {
    serde_json::from_str(&get(lab, &format!("{url}view.json"))).unwrap()
}

#[track_caller]
fn assert_drawn(page: &str, expected: &[(&str, usize)]) {
    for (shape, count) in expected {
        assert_eq!(page.matches(shape).count(), *count, "{shape} in {page}");
    }
}

#[test]
fn the_page_draws_each_kind_of_layout_and_keeps_locations_text() {
    let lab = Lab::new();
    for (name, layout, nodes, solid, dashed, helps) in [
        ("dashed", "-n 9 -k 6 -d 2", 9, 8, 2, 0),
        ("msr", "-n 6 -k 4 -d 5 --point msr", 6, 0, 0, 15),
    ] {
        let volume = Volume::at(&lab, &format!("{name}\"><img src=x>&amp;"));
        volume.sh(&format!(r#"gfrfs init "$VOL" {layout}"#));
        let page = browse(&lab, &mount_with_metrics(&volume, ""), name);
        assert_drawn(
            &page,
            &[
                (r#"<g class="node online""#, nodes),
                (r#"<line class="edge solid""#, solid),
                (r#"<line class="edge dashed""#, dashed),
                (r#"<line class="edge helps""#, helps),
                (r#"<h2 id="state">healthy<"#, 1),
                ("<img", 0),
                ("&lt;img src=x&gt;&amp;amp;/node1</td>", 1),
            ],
        );
    }
}

#[test]
fn a_pool_shows_every_node_with_its_domain_and_fullness_and_one_that_is_spared() {
    let lab = Lab::new();
    let args = "-n 4 --domain '<img src>=1,2'";
    let volume = Volume::on_disks(&lab, args, &[64; 7]).and_mount("").filled(4);
    volume.umount();
    let url = mount_with_metrics(&volume, "");
    let expected = [
        (r#"<g class="node online""#, 7),
        ("and 3 nodes outside it", 1),
        ("or any 1 whole domain", 1),
        (r#"class="card domains""#, 1),
        ("&lt;img src&gt;</td>", 2),
        ("<img", 0),
        ("% of 64.0 MiB</td>", 7),
    ];
    assert_drawn(&browse(&lab, &url, "pool"), &expected);

    lab.sh("gfrfs set vol spare_after=1s; umount -l disk3");
    wait_until("node 3 is spared", || view(&lab, &url)["nodes"][2]["spared"] == true);
    let expected = [
        (r#"<g class="node offline spared""#, 1),
        ("<td>offline, spared</td>", 1),
        ("Node 3 is offline, with all data rebuilt on the others", 1),
        ("% of 64.0 MiB</td>", 6),
    ];
    assert_drawn(&browse(&lab, &url, "spared"), &expected);
}

#[test]
fn the_page_tells_of_fast_nodes_snapshots_and_a_replica_that_fails_but_not_why() {
    let lab = Lab::new();
    lab.disk("ssd1", 64);
    lab.disk("ssd2", 64);
    let volume = Volume::on_disks(&lab, "--fast ssd1/gfr --fast ssd2/gfr", &[64; 6]);
    lab.run("gfrfs snapshot create vol one; gfrfs replicate vol '<img src>' --into r")
        .fails(1, &["volume.json"]);
    let expected = [
        ("2 more bulk nodes and 1 fast node may fail. 1 replica is out of date.", 1),
        (r#"<h2 id="state">needs attention<"#, 1),
        ("<td>online, fast</td>", 2),
        (" to flush</strong>", 1),
        ("<h3>Snapshots</h3><strong>1<", 1),
        ("&lt;img src&gt;. The last run failed.", 1),
        ("<img", 0),
    ];
    let url = mount_with_metrics(&volume, "");
    assert_drawn(&browse(&lab, &url, "fast"), &expected);
    assert!(!view(&lab, &url).to_string().contains("volume.json"));
}

/// Serves `page` with a `view` that never changes, for a moment that would pass while the browser starts.
fn still(page: String, view: String) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let (page, view) = (page.clone(), view.clone());
            std::thread::spawn(move || -> std::io::Result<()> {
                let mut request = vec![0; 16 << 10];
                let len = client.read(&mut request)?;
                let body = if request[..len].starts_with(b"GET /view.json") { view } else { page };
                let head = "HTTP/1.0 200 OK\r\nContent-Type: text/html; charset=utf-8\r\n\r\n";
                client.write_all(format!("{head}{body}").as_bytes())
            });
        }
    });
    url
}

#[test]
fn a_move_shows_with_its_nodes_and_progress() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "--point mbr", &[64; 6]).and_mount("");
    write_noise(volume.path("file"), 1, 130 * MIB);
    volume.umount();
    let url = mount_with_metrics(&volume, "delay_ms=200");
    lab.disk("disk7", 64);
    let adding = lab.spawn("gfrfs add vol disk7/gfr");
    let (mut moment, mut metrics) = (serde_json::Value::Null, String::new());
    wait_until("data is moving", || {
        moment = view(&lab, &url);
        metrics = get(&lab, &format!("{url}metrics"));
        moment["moves"][0]["to"] == 7 && moment["rebalance"]["done_bytes"].as_u64() > Some(MIB)
    });
    adding.wait().succeeds();
    let page = browse(&lab, &still(get(&lab, &url), moment.to_string()), "moving");
    for shape in ["<h3>Rebalance</h3>", "<h3>Moving</h3>", " → 7<", r#"<path class="move""#] {
        assert!(page.contains(shape), "{shape} in {page}");
    }
    for sample in ["gfrfs_rebalance_size_bytes{", "gfrfs_moving_bytes{", r#",to="7"} "#] {
        assert!(metrics.contains(sample), "{sample} in {metrics}");
    }
}

/// A way to `server` that lets the first large upload through and, until `open`, holds up the others.
fn narrow_way(server: String, open: Arc<AtomicBool>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let spent = Arc::new(AtomicBool::new(false));
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let Ok(mut node) = TcpStream::connect(&server) else { return };
            let (mut from, mut to) = (node.try_clone().unwrap(), client.try_clone().unwrap());
            std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            let (open, spent) = (open.clone(), spent.clone());
            std::thread::spawn(move || -> std::io::Result<()> {
                let mut piece = vec![0; 64 << 10];
                while let len @ 1.. = client.read(&mut piece)? {
                    let head = String::from_utf8_lossy(&piece[..len.min(1024)]).to_lowercase();
                    let length =
                        head.lines().find_map(|line| line.strip_prefix("content-length: "));
                    let large = length.and_then(|length| length.parse().ok()) > Some(MIB);
                    if large && spent.swap(true, Ordering::SeqCst) {
                        wait_until("the way opens", || open.load(Ordering::SeqCst));
                    }
                    node.write_all(&piece[..len])?;
                }
                node.shutdown(std::net::Shutdown::Write)
            });
        }
    });
    url
}

#[test]
fn a_rebuild_shows_with_its_flow_and_progress() {
    let lab = Lab::new();
    const TOKEN: &str = "a-token-that-no-page-may-show-0123456789";
    lab.sh(&format!("umask 077; echo {TOKEN} >token; mkdir served"));
    let (_server, address) = lab.serve("served", "127.0.0.1:0");
    let open = Arc::new(AtomicBool::new(false));
    let way = narrow_way(address.replace("http://", ""), open.clone());
    let volume = Volume::init(&lab, "-n 7 -k 4 -d 4 --token-file token", &[]).and_mount("");
    write_noise(volume.path("file"), 1, 60 * MIB);
    volume.umount();
    write_program(&lab, "hook", "echo $GFRFS_EVENT $GFRFS_STATE >>events");
    let url = mount_with_metrics(&volume, "deadline=120,on_change=hook");
    lab.disk("vol/node5", 1);
    wait_until("the loss is told", || lab.path("events").exists());
    let page = browse(&lab, &url, "degraded");
    assert_drawn(
        &page,
        &[(r#"<g class="node offline""#, 1), (" broken", 4), ("Node 5 is offline", 1)],
    );

    let replace = lab.spawn(&format!("gfrfs replace vol 5 {way}"));
    let view = || view(&lab, &url);
    wait_until("a segment is rebuilt", || view()["rebuild"]["done_bytes"].as_u64() > Some(MIB));
    let page = browse(&lab, &url, "rebuilding");
    let expected = [
        (r#"<g class="node rebuilding""#, 1),
        (r#"<line class="flow""#, 4),
        ("from 7", 1),
        ("from 4<", 0),
    ];
    assert_drawn(&page, &expected);
    assert!(page.contains("%, about "), "{page}");
    let metrics = get(&lab, &format!("{url}metrics"));
    assert_eq!(metrics.matches("gfrfs_rebuild_sent_bytes{").count(), 4, "{metrics}");
    assert_eq!(metrics.matches("gfrfs_node_stored_bytes{").count(), 7, "{metrics}");
    assert_eq!(lab.sh("sleep 2; cat events"), "state degraded\nstate rebuilding");
    assert!(![page, metrics, view().to_string()].concat().contains(TOKEN));
    lab.sh(&format!("curl --noproxy '*' -fsS {url}metrics | promtool check metrics"));
    lab.run("gfrfs status vol")
        .exits(3)
        .prints("%, ")
        .prints(" left")
        .prints("to 5 from 1, 2, 3 and 7");

    open.store(true, Ordering::SeqCst);
    replace.wait().succeeds();
    wait_until("it is healthy", || view()["state"] == "healthy");
}
