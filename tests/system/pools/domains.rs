//! Nodes that fail together.

use serde_json::json;

use super::{Pool, node};
use crate::support::Lab;

#[test]
fn any_one_enclosure_may_fail_also_after_disks_come_and_go() {
    let lab = Lab::new();
    let domains = "--domain a=1,2,3 --domain b=4,5,6 --domain c=7,8";
    let pool = Pool::new(&lab, domains, &[32, 32, 48, 32, 64, 32, 48, 48], 60);
    let status = pool.volume.status();
    assert_eq!(
        (&status["can_lose_domains"], &node(&status, 4)["domain"]),
        (&json!(1), &json!("b"))
    );
    pool.assert_survives(&[1, 2, 3]);
    lab.disk("disk9", 64);
    lab.sh("gfrfs add vol disk9/gfr --domain c; gfrfs remove vol 1");
    for enclosure in [&[2, 3][..], &[4, 5, 6], &[7, 8, 9]] {
        pool.assert_survives(enclosure);
    }
    pool.unplug(&[7]);
    pool.volume.wait_for("no domain may fail", |status| status["can_lose_domains"] == 0);
}

#[test]
fn domains_can_be_given_later_and_status_warns_of_one_that_holds_the_majority() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "", &[48; 6], 30);
    assert_eq!(pool.volume.status()["can_lose_domains"], json!(null));
    lab.run("gfrfs reshape vol --domain a=1,2,3,4,5,6")
        .fails(1, &["domain", "nothing was changed"]);
    lab.run("gfrfs reshape vol --domain a=1,7").fails(1, &["no node 7"]);

    let segments = pool.segments();
    lab.sh("gfrfs reshape vol --domain a=1,2 --domain b=3,4 --domain c=5,6");
    assert_eq!((pool.segments(), pool.number("can_lose_domains")), (segments, 1));

    lab.sh("gfrfs reshape vol --domain a=1,2,3 --domain b=4,5,6");
    assert_eq!(pool.number("can_lose_domains"), 1);
    assert!(pool.volume.status()["warnings"].to_string().contains("leaves no majority"));
    pool.assert_survives(&[1, 2, 3]);
    lab.sh("gfrfs reshape vol --no-domains");
    assert_eq!(node(&pool.volume.status(), 1)["domain"], json!(null));
}
