use super::*;
use crate::layout::protection::Protection;
use crate::sim::stage::Stage;
use crate::units::Ino;
use crate::volume::ROOT;
use fastrand::Rng;

#[test]
fn two_thousand_songs_and_two_hundred_cameras_stay_within_the_cache() {
    let mut scenario = pool(2000, Rate(40_000), 2000);
    scenario.disks = Disks { count: 8, size: Bytes(16 * GIB), ..scenario.disks };
    scenario.settings.protection = Protection::copies(2);
    scenario.audience =
        Audience { recorders: 200, record_rate: Rate(500_000), arrive_over: secs(60), ..scenario.audience };
    scenario.length = secs(120);
    let outcome = scenario.run().unwrap();
    assert_clean(&outcome, 2200..=2200);
    let most = outcome.timeline.iter().map(|sample| sample.cache_used).max().unwrap();
    // A request that finds nothing to evict is served all the same, so a few buffers may exceed it.
    assert!(most.as_f64() <= 1.01 * scenario.options.cache.as_f64(), "{most:?}");
}

/// Films of many lengths, each with a few small files.
struct Library {
    stage: Stage,
    random: Rng,
    files: Vec<(String, Ino, Title)>,
    added: u64,
}

impl Library {
    fn fill(&mut self) {
        loop {
            let space = self.stage.harness.with(|e| e.report().space());
            if space.available.0 <= space.total.0 / 20 {
                return;
            }
            let title = match self.random.u8(..4) {
                0 => Title::constant(FILM, self.random.u64(70..300)),
                _ => Title::constant(Rate(self.random.u64(10_000..8_000_000)), 1),
            };
            self.added += title.size().0;
            let name = self.added.to_string();
            let ino = self.stage.harness.add_title(&name, title.index()).unwrap();
            self.files.push((name, ino, title));
        }
    }

    fn delete_a_tenth(&mut self) {
        self.random.shuffle(&mut self.files);
        for (name, ..) in self.files.drain(..self.files.len() / 10) {
            self.stage.harness.with(|e| e.files().unlink(ROOT, name.as_bytes())).unwrap();
        }
        // Space is free once the deletion is committed.
        let committed = self.stage.harness.now() + secs(10);
        self.stage.harness.run_until(committed);
    }

    fn carries(&mut self) -> Outcome {
        let films = self.files.iter().filter(|(.., title)| title.seconds() > 1.0);
        let films: Vec<_> = films.map(|(_, ino, title)| (*ino, title.clone())).collect();
        assert!(films.len() >= 120);
        let audience = Audience { viewers: 120, arrive_over: secs(20), ..Audience::default() };
        let parts = audience.parts(&films, self.stage.harness.now(), self.random.u64(..));
        self.stage.play(parts, secs(70), || {})
    }
}

#[test]
fn an_aged_pool_carries_nine_tenths_of_a_fresh_one() {
    let Scenario { disks, settings, options, .. } = pool(1, FILM, 0);
    let random = Rng::with_seed(options.seed);
    let stage = Stage::new(Disks { size: Bytes(64 * GIB), ..disks }, settings, options).unwrap();
    let mut library = Library { stage, random, files: Vec::new(), added: 0 };
    library.fill();
    let (fresh, contents) = (library.carries(), library.added);
    assert_clean(&fresh, 65..=FILMS_WITHOUT_SEEKS);
    while library.added < 11 * contents {
        library.delete_a_tenth();
        library.fill();
    }
    let aged = library.carries();
    println!("fresh {}, aged {}", fresh.clean, aged.clean);
    assert_clean(&aged, (fresh.clean * 9).div_ceil(10)..=FILMS_WITHOUT_SEEKS);
}
