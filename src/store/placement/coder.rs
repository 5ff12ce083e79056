//! A code, with the plans for decoding and repair that have been worked out for it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::code::{Code, Recipe, RepairPlan};
use crate::node::block::{BLOCK, PAYLOAD};
use crate::store::error::Refusal;

const MOST_RECIPES: usize = 512;

/// The strips that are wanted, and for every strip whether it is at hand.
type RecipeKey = (Vec<usize>, Vec<bool>);

pub struct Coder {
    code: Code,
    recipes: Mutex<HashMap<RecipeKey, Option<Arc<Recipe>>>>,
    repairs: Vec<OnceLock<RepairPlan>>,
}

impl Coder {
    pub fn new(code: Code) -> Coder {
        let repairs = (0..code.layout().n()).map(|_| OnceLock::new()).collect();
        Coder { code, recipes: Mutex::default(), repairs }
    }

    /// Checks `code`, which comes from a disk.
    pub fn load(code: &[u8]) -> Result<Arc<Coder>, Refusal> {
        let code = Code::from_bytes(code)
            .map_err(|error| Refusal::MalformedCode { why: error.to_string() })?;
        Ok(Arc::new(Coder::new(code)))
    }

    pub fn code(&self) -> &Code {
        &self.code
    }

    /// Strips on each node.
    pub fn slots(&self) -> usize {
        self.code.stored(0).len()
    }

    pub fn repair(&self, position: usize) -> &RepairPlan {
        self.repairs[position].get_or_init(|| self.code.repair(position))
    }

    pub fn recipe(&self, want: &[usize], have: Vec<bool>) -> Option<Arc<Recipe>> {
        let key = (want.to_vec(), have);
        if let Some(known) = self.recipes.lock().get(&key) {
            return known.clone();
        }
        let recipe = self.code.recipe(want, &key.1).map(Arc::new);
        let mut recipes = self.recipes.lock();
        if recipes.len() >= MOST_RECIPES {
            recipes.clear();
        }
        recipes.insert(key, recipe.clone());
        recipe
    }

    /// The bytes of files that fit where each node has `bytes`.
    pub fn holds(&self, bytes: u64) -> u64 {
        let data = u128::from(bytes) * (self.code.data_strips() * PAYLOAD) as u128
            / (self.slots() * BLOCK) as u128;
        data.try_into().unwrap_or(u64::MAX)
    }

    /// What `data` bytes of files take on each node.
    pub fn takes(&self, data: u64) -> u64 {
        (u128::from(data) * (self.slots() * BLOCK) as u128
            / (self.code.data_strips() * PAYLOAD) as u128) as u64
    }
}
