//! A code as bytes. `docs/internals/codes.md` gives the format, which must never change within a
//! version.

use twox_hash::XxHash3_64;

use super::gfr::{Coefficients, Graph};
use super::{Code, Construction, clay, linearized};
use crate::scheme::{Layout, Point, Scheme};

const MAGIC: &[u8] = b"GFRC";
const VERSION: u8 = 1;

const CAUCHY: usize = 0;
const CLAY: usize = 1;
const LINEARIZED: usize = 2;

/// The bytes are not a code that this release can use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FormatError {
    /// A later release wrote them.
    #[error("the code is stored in format version {0}; use a release of gfrfs that knows it")]
    Version(u8),
    /// They are not what was written.
    #[error("the stored code is damaged ({0}); use another copy of it")]
    Damaged(String),
}

fn damaged(how: impl ToString) -> FormatError {
    FormatError::Damaged(how.to_string())
}

/// The bytes between the version and the checksum.
fn unwrap(bytes: &[u8]) -> Result<&[u8], FormatError> {
    let (content, checksum) = bytes.split_last_chunk().ok_or_else(|| damaged("too short"))?;
    if XxHash3_64::oneshot(content) != u64::from_le_bytes(*checksum) {
        return Err(damaged("wrong checksum"));
    }
    match content.strip_prefix(MAGIC) {
        Some([VERSION, body @ ..]) => Ok(body),
        Some([version, ..]) => Err(FormatError::Version(*version)),
        _ => Err(damaged("not a code")),
    }
}

fn read_cauchy(layout: &Layout, width: usize, scales: &[u8]) -> Result<Construction, FormatError> {
    let graph = Graph::new(layout);
    if !(graph.least_width()..=2).contains(&width) {
        return Err(damaged("wrong field"));
    }
    let element = |bytes: &[u8]| bytes.iter().rev().fold(0, |sum, &b| sum << 8 | u16::from(b));
    let elements: Vec<u16> = scales.chunks(width).map(element).collect();
    if scales.len() != graph.sources.len() * graph.d * width || elements.contains(&0) {
        return Err(damaged("wrong scales"));
    }
    Ok(Construction::Gfr(graph, Coefficients::Cauchy { width, scales: elements }))
}

impl Code {
    /// The layout and everything that the search chose, with a version and a checksum.
    pub fn to_bytes(&self) -> Vec<u8> {
        let layout = self.layout();
        let (kind, width, scales): (_, _, &[u16]) = match &self.construction {
            Construction::Gfr(_, Coefficients::Cauchy { width, scales }) => {
                (CAUCHY, *width, scales)
            }
            Construction::Gfr(_, Coefficients::Linearized) => (LINEARIZED, layout.d(), &[]),
            Construction::Clay(_) => (CLAY, 1, &[]),
        };
        let scheme = usize::from(layout.scheme() == Scheme::Family);
        let header =
            [layout.n(), layout.k(), layout.d(), scheme, kind, width, layout.groups().len()];
        let mut bytes = [MAGIC, &[VERSION]].concat();
        bytes.extend(header.iter().chain(layout.groups()).map(|&number| number as u8));
        bytes.extend(scales.iter().flat_map(|scale| scale.to_le_bytes().into_iter().take(width)));
        bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
        bytes
    }

    /// The code that [`Code::to_bytes`] was called on, in this release or an earlier one.
    /// It is neither searched for nor verified again.
    pub fn from_bytes(bytes: &[u8]) -> Result<Code, FormatError> {
        let (header, rest) =
            unwrap(bytes)?.split_first_chunk().ok_or_else(|| damaged("too short"))?;
        let [n, k, d, scheme, kind, width, groups] = header.map(usize::from);
        let (groups, scales) = rest.split_at_checked(groups).ok_or_else(|| damaged("too short"))?;
        let groups = groups.iter().map(|&size| size.into()).collect();
        let schemes = [Scheme::FamilyPlus, Scheme::Family];
        let scheme = *schemes.get(scheme).ok_or_else(|| damaged("unknown scheme"))?;
        let point = if kind == CLAY { Point::Msr } else { Point::Mbr };
        let layout = Layout::new(n, k, d, scheme, Some(groups), point).map_err(damaged)?;
        let construction = match (kind, scales) {
            (CAUCHY, _) => read_cauchy(&layout, width, scales)?,
            (CLAY, []) if width == 1 && clay::layers(&layout).is_some() => {
                Construction::Clay(clay::Clay::new(&layout))
            }
            (LINEARIZED, []) if width == d && linearized::fits(d, layout.packets()) => {
                Construction::Gfr(Graph::new(&layout), Coefficients::Linearized)
            }
            _ => return Err(damaged("no such construction")),
        };
        Ok(Code::assemble(layout, construction))
    }
}
