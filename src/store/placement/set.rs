//! A code laid over nodes.

use std::sync::Arc;

use super::coder::Coder;
use crate::code::Code;
use crate::store::error::Refusal;
use crate::store::format::{NodeNumber, SetId, SetRecord};

#[derive(Clone)]
pub struct StripeSet {
    id: SetId,
    numbers: Vec<NodeNumber>,
    coder: Arc<Coder>,
}

impl StripeSet {
    pub fn new(id: SetId, numbers: Vec<NodeNumber>, code: Code) -> StripeSet {
        assert_eq!(numbers.len(), code.layout().n(), "a set has a node at each position");
        StripeSet { id, numbers, coder: Arc::new(Coder::new(code)) }
    }

    pub fn load(record: SetRecord) -> Result<StripeSet, Refusal> {
        let code = Code::from_bytes(&record.code)
            .map_err(|error| Refusal::MalformedCode { why: error.to_string() })?;
        if code.layout().n() != record.numbers.len() {
            return Err(Refusal::MalformedCode { why: "it is for another number of nodes".into() });
        }
        Ok(StripeSet::new(record.id, record.numbers, code))
    }

    pub fn record(&self) -> SetRecord {
        SetRecord { id: self.id, numbers: self.numbers.clone(), code: self.code().to_bytes() }
    }

    pub fn id(&self) -> SetId {
        self.id
    }

    /// The node at each position.
    pub fn numbers(&self) -> &[NodeNumber] {
        &self.numbers
    }

    pub fn coder(&self) -> &Arc<Coder> {
        &self.coder
    }

    pub fn code(&self) -> &Code {
        self.coder.code()
    }

    pub fn position(&self, number: NodeNumber) -> Option<usize> {
        self.numbers.iter().position(|&at| at == number)
    }

    /// The nodes that rebuild the one at `position`.
    pub fn helpers(&self, position: usize) -> Vec<NodeNumber> {
        self.code().layout().helpers(position).into_iter().map(|at| self.numbers[at]).collect()
    }
}
