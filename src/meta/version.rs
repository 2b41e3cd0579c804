//! The versions of the on-disk format, and the features by which format 2 grows. `docs/format.md` has the rules.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    #[default]
    V1 = 1,
    V2 = 2,
}

impl Format {
    /// What a new pool gets.
    pub const NEWEST: Format = Format::V2;
}

/// Something that a later cmfs has put in the pool. This one defines none, so it keeps each as it finds it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Feature {
    pub name: String,
    pub if_unknown: IfUnknown,
    pub data: Vec<u8>,
}

/// What a cmfs that does not know a feature may do with the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfUnknown {
    MayWrite,
    MayRead,
    MustRefuse,
}

/// The names of the features that ask for `limit`, safe to print. None if there are none.
pub fn names_of(features: &[Feature], limit: IfUnknown) -> Option<String> {
    let found = features.iter().filter(|feature| feature.if_unknown == limit);
    let names = Vec::from_iter(found.map(|feature| format!("\"{}\"", crate::text::printable(&feature.name))));
    (!names.is_empty()).then(|| names.join(", "))
}
