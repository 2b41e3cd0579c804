//! Readers whose rate is learned, or becomes known while they read.

use super::theatre::{RATE, Theatre, is_refused, program};
use crate::media::{Origin, RateIndex};
use crate::meta::inode::{Media, Title};
use crate::meta::record::Record;
use crate::units::{Ino, MIB, Rate};
use crate::volume::Options;
use crate::volume::catalog::CatalogCtx;
use crate::volume::files::FilesCtx;
use crate::volume::status::Class;
use crate::volume::streams::StreamsCtx;
use std::sync::Arc;
use std::time::Duration;

fn with_streams(theatre: &mut Theatre, work: impl FnOnce(StreamsCtx)) {
    theatre.pool.with(|engine| {
        let FilesCtx { env, disks, space, catalog, blocks, buffers, streams, .. } = engine.files();
        work(StreamsCtx { env, disks, space, catalog, blocks, buffers, streams })
    });
}

fn learned(theatre: &mut Theatre, rate: Rate) -> Ino {
    let ino = theatre.title();
    let title = Title::new(Title::NO_FORMAT, Origin::Viewers, RateIndex::constant(RATE.0 * 600, rate));
    let record = Record::Media { ino, media: Media::Indexed(Box::new(title)) };
    with_streams(theatre, |StreamsCtx { env, disks, space, catalog, .. }| {
        CatalogCtx { env, disks, space, catalog }.record(record)
    });
    ino
}

fn streams(theatre: &mut Theatre) -> Vec<(Class, Rate)> {
    theatre.status().streams.iter().map(|it| (it.class, it.rate)).collect()
}

#[test]
fn a_learned_rate_is_reserved_at_open_and_gives_way_to_the_readers_own_pace() {
    let mut theatre = Theatre::new(1, Options::default());
    let ino = learned(&mut theatre, Rate(RATE.0 / 20));
    let handle = theatre.open(ino, &program(1)).unwrap();
    assert_eq!(streams(&mut theatre), [(Class::Stream, Rate(RATE.0 / 20))]);
    let start = theatre.pool.now();
    for n in 0..15 * RATE.0 / MIB {
        theatre.read(handle, n * MIB, MIB);
        theatre.pool.run_until(start + Duration::from_secs_f64(((n + 1) * MIB) as f64 / RATE.as_f64()));
    }
    let [(class, rate)] = streams(&mut theatre)[..] else { panic!() };
    assert!(class == Class::Stream && rate.0.abs_diff(RATE.0) < RATE.0 / 4, "{class:?} at {rate}");
}

#[test]
fn a_learned_rate_gets_nobody_refused_and_holds_no_place_for_a_copy() {
    let mut theatre = Theatre::new(1, Options::default());
    let ino = learned(&mut theatre, RATE);
    let copy = theatre.open(ino, &program(1)).unwrap();
    theatre.read(copy, 0, 600 * MIB);
    assert_eq!(streams(&mut theatre)[0].0, Class::Background);
    theatre.close(copy);

    while !is_refused(theatre.view()) {}
    let before = streams(&mut theatre);
    theatre.open(ino, &program(9999)).unwrap();
    assert_eq!(streams(&mut theatre), before);
}

#[test]
fn a_rate_that_rises_is_tested_again() {
    let mut theatre = Theatre::new(1, Options::default());
    let ino = theatre.title();
    let handle = theatre.open(ino, &program(9999)).unwrap();
    theatre.read(handle, 0, MIB);
    while !is_refused(theatre.view()) {}
    for (factor, class) in [(1, Class::Stream), (30, Class::Postponed), (9000, Class::Background)] {
        let index = Arc::new(RateIndex::constant(RATE.0 * 600, Rate(RATE.0 * factor)));
        with_streams(&mut theatre, |mut streams| streams.change_index(ino, &index));
        let (own, others): (Vec<_>, Vec<_>) =
            theatre.status().streams.into_iter().partition(|it| it.pid == 9999);
        assert_eq!(own[0].class, class, "{factor} times the rate");
        assert!(others.iter().all(|other| other.class == Class::Stream));
    }
}
