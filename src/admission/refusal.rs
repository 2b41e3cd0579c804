//! The wording that refusals share.

use super::{Demand, Refusal, Situation};

impl Refusal {
    /// The `why` for disk time. A device that is tested alone has been named before it.
    pub(super) fn time_taken(newcomer: &Demand) -> &'static str {
        match newcomer.site.toll() {
            Some(_) => "of its time, streams would take",
            None => "of the busiest disk's time, streams would take",
        }
    }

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
