//! fio, which overwrites an image as a virtual machine does: at random, with many synchronous
//! writes in flight through libaio. Each pass writes its own number, and reads it back.

use std::time::Instant;

use fastrand::Rng;

use super::session::Session;

const SIZE: usize = 2 << 20;
const BLOCK: usize = 32 << 10;

pub struct Fio {
    random: Rng,
    begun: u64,
    finished: u64,
}

impl Fio {
    pub fn new(session: &Session, random: Rng) -> Fio {
        let mut fio = Fio { random, begun: 0, finished: 0 };
        fio.overwrite(session);
        assert_eq!(fio.finished, 1);
        fio
    }

    pub fn run(&mut self, session: &Session) {
        session.repeat(|| {
            self.overwrite(session);
            self.random.u64(..4000)
        });
    }

    fn overwrite(&mut self, session: &Session) {
        self.begun += 1;
        let (pass, seed, began) = (self.begun, self.random.u32(..), Instant::now());
        let direct = u8::from(self.random.u8(..4) > 0);
        let outcome = session.run(&format!(
            r#"exec fio --name=image --filename=mnt/image --size={SIZE} --bs={BLOCK} --rw=randwrite \
                --ioengine=libaio --iodepth=8 --direct={direct} --sync=dsync --randseed={seed} \
                --verify=pattern --verify_pattern='"{pass:08}"%o' --verify_state_save=0 >&2"#
        ));
        assert!(!outcome.stderr.contains("got pattern"), "{outcome}");
        if session.judge("fio", &outcome) {
            self.finished = pass;
            session.record_sync(began);
        }
    }

    /// Every byte is in its place, and from the last pass that finished or a later one.
    pub fn check(&self, session: &Session) {
        let image = std::fs::read(session.volume.path("image")).unwrap();
        assert_eq!(image.len(), SIZE);
        for (at, pattern) in (0..).step_by(16).zip(image.chunks(16)) {
            let pass = String::from_utf8_lossy(&pattern[..8]).parse();
            let is_right = pass.is_ok_and(|pass: u64| (self.finished..=self.begun).contains(&pass))
                && pattern[8..] == ((at - at % BLOCK) as u64).to_le_bytes();
            let (finished, found) = (self.finished, pattern.escape_ascii());
            assert!(is_right, "fio finished pass {finished}, and the image has {found} at {at}");
        }
        session.count("files checked", 1);
    }
}
