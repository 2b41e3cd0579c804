//! The wording that refusals share.

use super::{Refusal, Situation};

impl Refusal {
    /// `why` is the start of the message, which continues with the `taken` and `limit` percentages.
    pub(super) fn unless_within(
        limit: f64, taken: f64, short: &'static str, why: &str,
    ) -> Result<(), Refusal> {
        if taken <= limit {
            return Ok(());
        }
        let detail = format!("{why} {:.1}% but may have {:.1}%", taken * 100.0, limit * 100.0);
        Err(Refusal { short, detail })
    }

    pub(super) fn unless_risk_is_within(
        miss: f64, risk: f64, of: &str, s: &Situation,
    ) -> Result<(), Refusal> {
        if risk <= miss {
            return Ok(());
        }
        let running = s.streams.len();
        let detail =
            format!("beside {running} streams the chance of {of} would be {risk:.2e}, above miss={miss}");
        Err(Refusal { short: "disk time", detail })
    }
}
