//! A volume on a single bucket.

use super::s3::{S3, nodes};
use crate::support::{Lab, MIB, Volume, write_noise};

#[test]
fn one_bucket_is_a_target_with_the_room_that_it_is_given() {
    let lab = Lab::new();
    lab.isolate_network();
    let _s3 = S3::new(&lab);
    let source = Volume::mounted(&lab, "");
    lab.use_key();
    lab.sh(&format!(
        "gfrfs init copy --survive 0 --encrypt {}; gfrfs set copy bucket_size=32M",
        nodes(1..=1)[0]
    ));
    write_noise(source.path("a"), 1, 3 * MIB);
    lab.sh("gfrfs replicate vol copy --into r");
    let size =
        lab.run("gfrfs status copy --json").succeeds().json()["size_bytes"].as_u64().unwrap();
    assert!((20 * MIB..=32 * MIB).contains(&size), "{size}");
    write_noise(source.path("b"), 2, 32 * MIB);
    lab.run("gfrfs replicate vol copy --into r").fails(1, &["full"]);
    lab.sh("gfrfs export copy out; cmp out/r/a mnt/a");
}
