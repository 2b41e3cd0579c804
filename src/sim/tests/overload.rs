use super::*;
use crate::admission::PolicyName;

/// Offers a third more than the disks could deliver with no seek at all.
fn overload(policy: PolicyName, rate: Rate, model: Model, raw_capacity: u64) -> Outcome {
    let offered = raw_capacity * 4 / 3;
    let mut scenario = pool(offered, rate, offered as usize);
    scenario.options.admission.policy = policy;
    scenario.disks.model = model;
    if model == Model::CheetahX15 {
        // As mkfs chooses for it.
        (scenario.settings.block, scenario.settings.round) = (Bytes(2 * MIB), secs(1));
    }
    scenario.run().unwrap()
}

#[test]
fn every_policy_refuses_some_and_starves_none() {
    let mut failures = Vec::new();
    for (rate, model, raw_capacity) in [
        (FILM, Model::Hdd7200, FILMS_WITHOUT_SEEKS),
        (Rate(12_500_000), Model::Hdd7200, 41),
        (FILM, Model::CheetahX15, 34),
        (Rate(1_000_000), Model::CheetahX15, 171),
    ] {
        for policy in PolicyName::ALL.into_iter().filter(|&policy| policy != PolicyName::None) {
            let outcome = overload(policy, rate, model, raw_capacity);
            let report = format!("{policy}, {rate}, {model}: {}", brief(&outcome));
            if outcome.clean < outcome.admitted
                || !(raw_capacity * 2 / 5..raw_capacity).contains(&outcome.admitted)
            {
                failures.push(report);
            }
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn without_admission_most_viewers_stall() {
    let outcome = overload(PolicyName::None, FILM, Model::Hdd7200, FILMS_WITHOUT_SEEKS);
    assert!(outcome.refused == 0 && outcome.clean < outcome.admitted / 2, "{}", brief(&outcome));
}

#[test]
fn the_default_policy_uses_most_of_the_disks() {
    assert_clean(&pool(120, FILM, 120).run().unwrap(), 80..=89);
}

#[test]
fn disks_slower_than_their_profile_admit_fewer() {
    let mut scenario = pool(120, FILM, 120);
    scenario.disks.slowdown = 1.5;
    assert_clean(&scenario.run().unwrap(), 45..=60);
}

#[test]
fn viewers_and_recorders_share_the_disks() {
    let mut scenario = pool(60, FILM, 60);
    scenario.disks.size = Bytes(64 * GIB);
    scenario.audience = Audience { recorders: 60, record_rate: FILM, ..scenario.audience };
    assert_clean(&scenario.run().unwrap(), 75..=FILMS_WITHOUT_SEEKS);
}

#[test]
fn bulk_copies_get_the_slack_and_stall_nobody() {
    let mut scenario = pool(100, FILM, 48);
    scenario.audience = Audience { bulk_readers: 4, bulk_writers: 2, ..scenario.audience };
    let outcome = scenario.run().unwrap();
    assert_clean(&outcome, 48..=48);
    assert!(outcome.copy_rate > Rate(150_000_000) && outcome.startup_p95_ms < 500.0, "{}", brief(&outcome));
}
