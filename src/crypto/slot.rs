//! The master key, wrapped under a secret. [`Wrapped`] is stored, so a change to it changes the format.

use std::fmt;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::key::{Key, MasterKey, Salt, TAG};
use super::secret::Secret;

/// The parameters of Argon2id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cost {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl Cost {
    /// The second choice of RFC 9106, which small machines can afford. The 16 KiB on top tell a slot
    /// from those of release 0.2.0, which alone may hold a passphrase that was misread.
    pub const USUAL: Cost = Cost { memory_kib: (64 << 10) + 16, ..Cost::OF_0_2_0 };
    const OF_0_2_0: Cost = Cost { memory_kib: 64 << 10, passes: 3, lanes: 4 };
    #[cfg(any(test, fuzzing))]
    pub const LEAST: Cost = Cost { memory_kib: 8, passes: 1, lanes: 1 };

    /// A slot is read before anything is authenticated, so it may not ask for much.
    fn params(self) -> Option<Params> {
        let Cost { memory_kib, passes, lanes } = self;
        let is_modest = memory_kib <= 256 << 10 && passes <= 8 && lanes <= 16;
        is_modest.then(|| Params::new(memory_kib, passes, lanes, None).ok())?
    }
}

/// The key that is derived from a secret. It opens one slot, and says nothing of the secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct SlotKey {
    cost: Cost,
    salt: Salt,
    bytes: [u8; 32],
}

impl Drop for SlotKey {
    fn drop(&mut self) {
        self.bytes.zeroize();
    }
}

impl fmt::Debug for SlotKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SlotKey")
    }
}

impl SlotKey {
    /// Derives the key of a new slot.
    pub fn new(secret: &Secret, cost: Cost, salt: Salt) -> SlotKey {
        SlotKey::derive(secret, cost, salt).expect("our own costs are within the limits")
    }

    /// Makes a key under which another process can send the master key.
    pub fn random() -> Result<SlotKey, getrandom::Error> {
        let mut key = SlotKey { cost: Cost::USUAL, salt: Salt::default(), bytes: [0; 32] };
        getrandom::fill(&mut key.bytes)?;
        Ok(key)
    }

    fn derive(secret: &Secret, cost: Cost, salt: Salt) -> Option<SlotKey> {
        let params = cost.params()?;
        let mut memory = Zeroizing::new(vec![Block::default(); params.block_count()]);
        let mut key = SlotKey { cost, salt, bytes: [0; 32] };
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(&secret.bytes, &salt, &mut key.bytes, &mut memory[..])
            .ok()?;
        Some(key)
    }

    pub fn wrap(&self, master: &MasterKey) -> Wrapped {
        let mut key = *master.0;
        let tag = Key::from_bytes(&self.bytes).seal(0, &[], &mut key);
        Wrapped { cost: self.cost, salt: self.salt, key, tag }
    }

    /// `None` if another key has wrapped it.
    pub fn open(&self, wrapped: &Wrapped) -> Option<MasterKey> {
        let mut master = MasterKey(Zeroizing::new(wrapped.key));
        Key::from_bytes(&self.bytes).open(0, &[], &mut *master.0, wrapped.tag).ok()?;
        Some(master)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Wrapped {
    cost: Cost,
    salt: Salt,
    key: [u8; 32],
    tag: [u8; TAG],
}

impl Wrapped {
    #[cfg(any(test, fuzzing))]
    pub fn cost(&self) -> Cost {
        self.cost
    }

    /// `None` if `secret` is not this slot's.
    pub fn open(&self, secret: &Secret) -> Option<MasterKey> {
        SlotKey::derive(secret, self.cost, self.salt)?.open(self)
    }

    fn open_as_misread(&self, secret: &Secret) -> Option<MasterKey> {
        self.open(secret.misread.as_ref().filter(|_| self.cost == Cost::OF_0_2_0)?)
    }

    /// Whether [`open_any`] would get in through this slot.
    pub fn fits(&self, secret: &Secret) -> bool {
        self.open(secret).or_else(|| self.open_as_misread(secret)).is_some()
    }
}

/// A slot that `secret` opens, and what it holds. The log says what the user should know of that secret.
pub fn open_any(slots: &[Wrapped], secret: &Secret) -> Option<(Wrapped, MasterKey)> {
    if let Some(opened) = slots.iter().find_map(|&slot| Some((slot, slot.open(secret)?))) {
        return Some(opened);
    }
    let opened = slots.iter().find_map(|&slot| Some((slot, slot.open_as_misread(secret)?)));
    if opened.is_some() {
        log::warn!(
            "this passphrase fits only as release 0.2.0 read it, without its tabs, control keys and bytes \
             that are not UTF-8. So others fit too, and a key file with it does not. Change the key: add it \
             or another with `gfrfs key add`, then take the old slot out with `gfrfs key remove`"
        );
    } else {
        for difference in secret.invisible_differences() {
            log::warn!("the key {difference}, and every byte of a key counts");
        }
    }
    opened
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_slot_of_the_old_release_opens_to_what_its_prompt_misread() {
        let typed = Secret::new(b"two\twords").unwrap().once_read_as(b"twowords");
        let opens = |cost| {
            let key = SlotKey::new(&Secret::new(b"twowords").unwrap(), cost, [1; 16]);
            open_any(&[key.wrap(&MasterKey::generate(|| 7))], &typed).is_some()
        };
        assert!(opens(Cost::OF_0_2_0) && !opens(Cost::USUAL));
    }

    #[test]
    fn a_slot_opens_to_its_own_secret_and_cannot_ask_for_any_amount_of_work() {
        let [right, wrong] = [b"right", b"wrong"].map(|it| Secret::new(it).unwrap());
        let master = MasterKey::generate(|| 7);
        let wrapped = SlotKey::new(&right, Cost::LEAST, [1; 16]).wrap(&master);
        assert!(wrapped.key != *master.0 && *wrapped.open(&right).unwrap().0 == *master.0);
        assert!(wrapped.open(&wrong).is_none());
        for [memory_kib, passes, lanes] in
            [[u32::MAX, 1, 1], [8, u32::MAX, 1], [8, 1, u32::MAX], [0, 0, 0]]
        {
            assert!(
                Wrapped { cost: Cost { memory_kib, passes, lanes }, ..wrapped }
                    .open(&right)
                    .is_none()
            );
        }
    }
}
