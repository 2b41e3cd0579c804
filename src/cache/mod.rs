//! What stays in memory: the bytes, the order in which they go, and the plan that shares out the budget.

pub mod plan;
pub mod ranges;
pub mod rank;
pub mod span;
pub mod store;
