//! What `scripts/fuzz` feeds its inputs to. Each target panics on a fault, and says whether it has
//! accepted the input.

pub type Target = fn(&[u8]) -> bool;

pub const TARGETS: [(&str, Target); 6] = [
    ("frames", crate::store::fuzz::frames),
    ("keys", crate::store::fuzz::keys),
    ("journal", crate::store::fuzz::journal),
    ("packs", crate::tree::fuzz::packs),
    ("stream", crate::control::stream::fuzz::stream),
    ("node_api", crate::node::fuzz::node_api),
];

#[test]
fn every_kept_input_is_harmless_and_the_seeds_are_accepted() {
    for (name, target) in TARGETS {
        let dir = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/inputs").join(name);
        let mut seeds = 0;
        for entry in std::fs::read_dir(dir).unwrap().map(Result::unwrap) {
            let accepted = target(&std::fs::read(entry.path()).unwrap());
            if entry.file_name().to_string_lossy().starts_with("seed") {
                assert!(accepted, "{:?}", entry.path());
                seeds += 1;
            }
        }
        assert!(seeds > 0, "{name}");
    }
}
