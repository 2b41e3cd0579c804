use super::*;
use crate::disk::model::Model as Drive;
use crate::units::MIB;

const AUTO: Model = Model::Policy(PolicyName::Auto);

fn films(directions: &[Direction]) -> Plan {
    let streams = directions.iter().map(|&direction| Stream::new(direction, Moments::new(5e6, 1e6)));
    Plan::new(&[Profile::hard_disk()], Bytes(16 * MIB), streams.collect())
}

fn answers() -> impl Iterator<Item = (Model, Basis)> {
    Model::ALL.into_iter().flat_map(|model| model.bases().iter().map(move |&basis| (model, basis)))
}

#[test]
fn the_two_questions_agree_and_nobody_beats_the_platters() {
    let plan = films(&[Direction::Read, Direction::Write]);
    for (model, basis) in answers() {
        let streams = plan.max_streams(model, basis, 4).streams;
        assert!((40..4 * 32).contains(&streams), "{model:?} {basis:?}: {streams}");
        assert_eq!(plan.min_disks(model, basis, streams), Ok(4), "{model:?} {basis:?}");
        assert_eq!(plan.min_disks(model, basis, streams + 1), Ok(5), "{model:?} {basis:?}");
    }
}

#[test]
fn copies_and_reserves_cost_what_they_should() {
    let recording = films(&[Direction::Write]);
    let mut reserving = films(&[Direction::Read]);
    for (model, basis) in answers() {
        let count = |plan: &Plan, disks| plan.max_streams(model, basis, disks).streams;
        let (once, twice) = (
            count(&recording, 4),
            count(&Plan { protection: Protection::copies(2), ..recording.clone() }, 4),
        );
        assert!((once * 4 / 10..=once * 6 / 10).contains(&twice), "{model:?} {basis:?}: {once}, {twice}");

        reserving.config = Config::default();
        let on_three = count(&reserving, 3);
        reserving.config.reserve_disks = 1;
        assert!(count(&reserving, 4).abs_diff(on_three) <= 3, "{model:?} {basis:?}");
        reserving.config.reserve_write = 0.7;
        assert_eq!(reserving.max_streams(model, basis, 4).limit, "share", "{model:?} {basis:?}");
    }
}

#[test]
fn parity_is_free_to_read_until_a_disk_is_dead_and_dear_to_record() {
    for (model, basis) in answers() {
        let ratio = |direction, plan: fn(Plan) -> Plan| {
            let bare = films(&[direction]);
            let protected = plan(Plan { protection: Protection::parity(1), ..bare.clone() });
            let [bare, protected] = [bare, protected].map(|plan| plan.max_streams(model, basis, 5).streams);
            protected as f64 / bare as f64
        };
        let ratios = [
            ratio(Direction::Read, |plan| plan),
            ratio(Direction::Read, |plan| plan.degraded().unwrap()),
            ratio(Direction::Write, |plan| plan),
        ];
        let [healthy, degraded, recording] = ratios;
        let is_right =
            healthy == 1.0 && (0.44..0.53).contains(&degraded) && (0.19..0.26).contains(&recording);
        assert!(is_right, "{model:?} {basis:?}: {ratios:?}");
    }
    assert!(films(&[Direction::Read]).degraded().is_none());
}

#[test]
fn a_small_cache_is_named_as_the_limit_and_a_sufficient_one_is_found() {
    let plan = films(&[Direction::Read]);
    let streams = plan.max_streams(AUTO, Basis::Mount, 3).streams;
    let cache = plan.cache_for(PolicyName::Auto, 3, streams).unwrap();
    let with = |cache| Plan { cache: Some(Bytes(cache)), ..plan.clone() };
    assert!(with(cache.0 / 2).max_streams(AUTO, Basis::Mount, 3).streams < streams);
    assert_eq!(with(64 * MIB).min_disks(AUTO, Basis::Mount, 100), Err("buffer memory"));
}

#[test]
fn capacity_follows_the_disks_and_the_rate() {
    let count = |drive: Drive, disks, rate| {
        capacity(&vec![drive.profile(); disks], Bytes(16 * MIB), Protection::copies(1), Rate(rate))
    };
    assert!((70..80).contains(&count(Drive::Hdd7200, 3, 5_000_000)));
    assert!((140..160).contains(&count(Drive::Hdd7200, 6, 5_000_000)));
    assert!((85..106).contains(&count(Drive::Ssd, 1, 5_000_000)));
    assert_eq!(count(Drive::Hdd7200, 1, 500_000_000), 0);
}

#[test]
fn narrow_titles_carry_nearly_what_striped_ones_do_unless_they_share_a_disk() {
    for (protection, disks_of_a_title) in
        [(Protection::NONE, 1), (Protection::parity(1), 1), (Protection::copies(2), 2)]
    {
        let count = |plan: &Plan, disks| plan.max_streams(AUTO, Basis::Mount, disks).streams;
        let striped = Plan { protection, ..films(&[Direction::Read]) };
        let narrow = Plan { width: "1".parse().unwrap(), ..striped.clone() };
        let (all, spread) = (count(&striped, 6), count(&narrow, 6));
        assert!((all * 9 / 10..=all + 2).contains(&spread), "{protection}: {spread} of {all}");
        let crowded = count(&Plan { is_crowded: true, ..narrow.clone() }, 6);
        assert!(crowded.abs_diff(spread * disks_of_a_title / 6) <= 2, "{protection}: {crowded} of {spread}");
        if protection.is_parity() {
            let degraded = count(&narrow.degraded().unwrap(), 6);
            assert!((spread * 4 / 10..=spread * 55 / 100).contains(&degraded), "{degraded} of {spread}");
        }
    }
}

#[test]
fn the_flash_that_a_library_needs_covers_it() {
    let plan = films(&[Direction::Read, Direction::Write]);
    assert!((105e6..112e6).contains(&plan.opening().as_f64()), "{}", plan.opening());
    assert_eq!(plan.titles_covered_by(plan.flash_for(1000)), 1000);
    assert_eq!(plan.titles_covered_by(Bytes(100 * MIB)), 0);
}
