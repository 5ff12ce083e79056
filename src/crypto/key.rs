//! The master key, and the AES-256-GCM keys that come from it.

use std::mem::MaybeUninit;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, Tag, UnboundKey};
use ring::hkdf;
use zeroize::{Zeroize, Zeroizing};

pub const TAG: usize = 16;

/// Random, so that no crash and no copy of a volume brings a key back.
pub type Salt = [u8; 16];

/// The bytes are not those that were sealed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Forged;

pub struct MasterKey(pub(super) Zeroizing<[u8; 32]>);

impl MasterKey {
    pub fn generate(mut random: impl FnMut() -> u64) -> MasterKey {
        let mut bytes = Zeroizing::new([0; 32]);
        bytes.as_chunks_mut().0.fill_with(|| random().to_le_bytes());
        MasterKey(bytes)
    }

    /// The key of one thing, which `purpose` and `place` name.
    pub fn derive(&self, salt: &Salt, purpose: &str, place: &[u64]) -> Key {
        let place: Vec<u8> = place.iter().flat_map(|number| number.to_le_bytes()).collect();
        let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, salt).extract(&*self.0);
        let info = [purpose.as_bytes(), &place];
        Key::new(extracted.expand(&info, &AES_256_GCM).expect("a key is short enough").into())
    }
}

/// `ring` does not wipe its keys, so this holds one as bare memory.
pub struct Key(MaybeUninit<LessSafeKey>);

impl Drop for Key {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

fn nonce(number: u64) -> Nonce {
    let mut bytes = [0; NONCE_LEN];
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl Key {
    fn new(key: UnboundKey) -> Key {
        Key(MaybeUninit::new(LessSafeKey::new(key)))
    }

    pub(super) fn from_bytes(bytes: &[u8; 32]) -> Key {
        Key::new(UnboundKey::new(&AES_256_GCM, bytes).expect("the length is right"))
    }

    fn inner(&self) -> &LessSafeKey {
        // SAFETY: it is initialized from `new` until `drop`.
        unsafe { self.0.assume_init_ref() }
    }

    fn seal_unchecked(&self, number: u64, associated: &[u8], bytes: &mut [u8]) -> [u8; TAG] {
        let tag =
            self.inner().seal_in_place_separate_tag(nonce(number), Aad::from(associated), bytes);
        tag.expect("nothing is that long").as_ref().try_into().expect("the length is right")
    }

    /// Encrypts `bytes`, and returns the tag of those and of `associated`. No `number` may be given twice.
    pub fn seal(&self, number: u64, associated: &[u8], bytes: &mut [u8]) -> [u8; TAG] {
        #[cfg(test)]
        USED.with_borrow_mut(|used| {
            // The tag of nothing depends on the key and the nonce alone.
            let is_new = used
                .as_mut()
                .is_none_or(|used| used.insert(self.seal_unchecked(number, &[], &mut [])));
            assert!(is_new, "a key and a nonce are used twice");
        });
        self.seal_unchecked(number, associated, bytes)
    }

    pub fn open(
        &self,
        number: u64,
        associated: &[u8],
        bytes: &mut [u8],
        tag: [u8; TAG],
    ) -> Result<(), Forged> {
        let nonce = nonce(number);
        let associated = Aad::from(associated);
        let opened =
            self.inner().open_in_place_separate_tag(nonce, associated, Tag::from(tag), bytes, 0..);
        opened.map(drop).map_err(|_| Forged)
    }
}

#[cfg(test)]
thread_local! {
    static USED: std::cell::RefCell<Option<std::collections::HashSet<[u8; TAG]>>> = const { std::cell::RefCell::new(None) };
}

/// From now on, this thread panics if it seals twice with one key and nonce.
#[cfg(test)]
pub fn watch_nonces() {
    USED.set(Some(Default::default()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_key_number_and_visible_bytes_open_what_is_sealed() {
        let master = MasterKey::generate(|| 7);
        let mut sealed = *b"some words";
        let tag = master.derive(&[1; 16], "object", &[5]).seal(3, b"head", &mut sealed);
        assert_ne!(&sealed, b"some words");
        let open = |salt, purpose, place, number, associated: &[u8]| {
            let mut bytes = sealed;
            master
                .derive(&[salt; 16], purpose, &[place])
                .open(number, associated, &mut bytes, tag)
                .map(|()| bytes)
        };
        assert_eq!(open(1, "object", 5, 3, b"head"), Ok(*b"some words"));
        for other in [
            open(2, "object", 5, 3, b"head"),
            open(1, "record", 5, 3, b"head"),
            open(1, "object", 6, 3, b"head"),
            open(1, "object", 5, 4, b"head"),
            open(1, "object", 5, 3, b"heap"),
        ] {
            assert_eq!(other, Err(Forged));
        }
    }

    #[test]
    #[should_panic = "used twice"]
    fn a_nonce_that_is_used_twice_is_caught() {
        watch_nonces();
        for mut bytes in [[1], [2]] {
            MasterKey::generate(|| 7).derive(&[1; 16], "object", &[]).seal(0, &[], &mut bytes);
        }
    }
}
