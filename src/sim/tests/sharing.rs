use super::*;
use crate::admission::PolicyName;
use crate::sim::actor::Part;
use crate::units::Time;

/// Ten viewers to a title, about a second and a half apart.
fn popular(policy: PolicyName) -> Scenario {
    let mut scenario = pool(20, FILM, 200);
    scenario.audience.arrive_over = secs(15);
    scenario.options.admission.policy = policy;
    scenario
}

#[test]
fn popular_titles_admit_far_more_than_the_disks_carry() {
    for policy in [PolicyName::Auto, PolicyName::Spac, PolicyName::MediaGuard] {
        println!("{policy}");
        let outcome = popular(policy).run().unwrap();
        assert_clean(&outcome, 160..=200);
        assert!(outcome.hit_ratio > 0.8, "{}", brief(&outcome));
    }
}

/// Disturbs some viewers a minute in, and requires that none of the others stalls.
fn others_play_on(disturbed: impl Fn(usize) -> bool, disturb: impl Fn(usize, &mut Part, Time)) {
    let scenario = popular(PolicyName::Auto);
    let (mut stage, mut parts) = scenario.prepare().unwrap();
    let then = stage.harness.now() + secs(60);
    parts.iter_mut().enumerate().filter(|(i, _)| disturbed(*i)).for_each(|(i, part)| disturb(i, part, then));
    let outcome = stage.play(parts, scenario.length, || {});
    let stalled =
        outcome.stalls_by_part.iter().enumerate().filter(|&(i, &stalls)| stalls > 0 && !disturbed(i));
    let stalled: Vec<_> = stalled.collect();
    assert!(outcome.admitted >= 160 && stalled.is_empty(), "{stalled:?} {}", brief(&outcome));
}

#[test]
fn followers_that_pause_stall_nobody_else() {
    // The later half of each title's viewers scatter, and between them want more than the disks carry.
    others_play_on(|i| i >= 100, |i, part, then| part.pause = Some((then, secs(8 * (i as u64 / 20 - 4)))));
}

#[test]
fn leaders_that_leave_stall_nobody() {
    others_play_on(|i| i < 20, |_, part, then| part.leaves = then);
}

#[test]
fn followers_that_leave_a_gap_stall_nobody() {
    others_play_on(|i| (20..160).contains(&i), |_, part, then| part.leaves = then);
}
