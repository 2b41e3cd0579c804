//! Round-level caching (§3.2): streams that read one media block a round through a cache that gives up
//! the block with the furthest next reference. A copy of it, run forward, is the look-ahead of §4.1.

use crate::units::{Bytes, Ino, StreamId};
use std::collections::{BinaryHeap, VecDeque};

/// A title cut into blocks that each play for one round.
pub trait Blocks: Clone {
    fn size(&self, block: u64) -> Bytes;
}

/// What one stream asks of its disk (§3.3). Times are parts of a round.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub per_block: f64,
    pub per_byte: f64,
    /// Of the bytes in a block.
    pub mean: f64,
    pub deviation: f64,
    pub largest: f64,
}

impl Load {
    pub fn of(&self, bytes: f64) -> f64 {
        self.per_block + self.per_byte * bytes
    }
}

#[derive(Clone, Debug)]
pub struct Client<B> {
    pub id: StreamId,
    /// None for a stream whose blocks are of no use to another.
    pub title: Option<Ino>,
    pub blocks: B,
    /// The block that it reads in the coming round, and the first that it does not read.
    pub next: u64,
    pub end: u64,
    /// Its service group (§3.1): the streams that move from disk to disk together.
    pub group: usize,
    pub load: Load,
}

impl<B> Client<B> {
    pub fn rounds_left(&self) -> u64 {
        self.end - self.next
    }

    fn shares_title(&self, other: &Client<B>) -> bool {
        self.title.is_some() && self.title == other.title
    }
}

#[derive(Clone, Copy, Debug)]
struct Cached {
    block: u64,
    size: u64,
}

#[derive(Clone, Debug)]
struct Slot<B> {
    client: Client<B>,
    /// The cached blocks that it will be the next to read, nearest first.
    awaited: VecDeque<Cached>,
}

impl<B> Slot<B> {
    fn furthest_reference(&self) -> Option<u64> {
        self.awaited.back().map(|cached| cached.block - self.client.next)
    }
}

#[derive(Clone, Debug)]
pub struct Rounds<B> {
    /// By title; within one, each stream comes after the one that it follows.
    slots: Vec<Slot<B>>,
    /// Cached blocks that no running stream will read, oldest first.
    spare: VecDeque<(Ino, Cached)>,
    capacity: u64,
    used: u64,
}

impl<B: Blocks> Rounds<B> {
    pub fn new(capacity: Bytes) -> Rounds<B> {
        Rounds { slots: Vec::new(), spare: VecDeque::new(), capacity: capacity.0, used: 0 }
    }

    /// A server in mid-flight. A client marked `true` finds everything up to the stream ahead of it
    /// cached, as far as the coming `horizon` rounds go.
    pub fn running(capacity: Bytes, mut clients: Vec<(Client<B>, bool)>, horizon: u64) -> Rounds<B> {
        clients.sort_by_key(|(client, cached)| (client.title, u64::MAX - client.next, *cached));
        let mut rounds = Rounds::new(capacity);
        for (client, cached) in clients {
            let leader = rounds.slots.last().map(|slot| &slot.client).filter(|c| c.shares_title(&client));
            let until = leader.map_or(client.end, |leader| leader.next).min(client.next + horizon);
            let held = (client.next..if cached { until } else { 0 })
                .map(|block| Cached { block, size: client.blocks.size(block).0 });
            let awaited: VecDeque<_> = held.collect();
            rounds.used += awaited.iter().map(|cached| cached.size).sum::<u64>();
            rounds.slots.push(Slot { client, awaited });
        }
        rounds.capacity = rounds.capacity.max(rounds.used);
        rounds
    }

    /// Starts a client behind all others on its title.
    pub fn start(&mut self, client: Client<B>) {
        let mut awaited = Vec::new();
        self.spare.retain(|&(title, cached)| {
            let wanted = Some(title) == client.title && cached.block >= client.next;
            awaited.extend(wanted.then_some(cached));
            !wanted
        });
        awaited.sort_unstable_by_key(|cached| cached.block);
        let at = self.slots.partition_point(|slot| slot.client.title <= client.title);
        self.slots.insert(at, Slot { client, awaited: awaited.into() });
    }

    /// Each client with its interval: how many rounds it lies behind the stream that it follows.
    pub fn clients(&self) -> impl Iterator<Item = (&Client<B>, Option<u64>)> {
        self.slots.iter().enumerate().map(|(i, Slot { client, .. })| {
            let leader = self.slots[..i].last().filter(|ahead| ahead.client.shares_title(client));
            (client, leader.map(|ahead| ahead.client.next - client.next))
        })
    }

    /// Plays one round. `served` hears of each client and its part of the disk's round, zero for a hit.
    pub fn play(&mut self, mut served: impl FnMut(&Client<B>, f64)) {
        for i in 0..self.slots.len() {
            let (ahead, behind) = self.slots.split_at_mut(i + 1);
            let Slot { client, awaited } = &mut ahead[i];
            let hit = awaited.pop_front_if(|cached| cached.block == client.next);
            let cached =
                hit.unwrap_or_else(|| Cached { block: client.next, size: client.blocks.size(client.next).0 });
            served(client, if hit.is_some() { 0.0 } else { client.load.of(cached.size as f64) });
            client.next += 1;
            let Some(title) = client.title else {
                self.used -= hit.map_or(0, |cached| cached.size);
                continue;
            };
            self.used += if hit.is_some() { 0 } else { cached.size };
            match behind.first_mut().filter(|follower| follower.client.shares_title(client)) {
                Some(follower) => follower.awaited.push_back(cached),
                None => self.spare.push_back((title, cached)),
            }
        }
        self.slots.retain(|slot| slot.client.next < slot.client.end);
        self.evict();
    }

    fn evict(&mut self) {
        while self.used > self.capacity
            && let Some((_, cached)) = self.spare.pop_front()
        {
            self.used -= cached.size;
        }
        if self.used <= self.capacity {
            return;
        }
        let waits =
            self.slots.iter().enumerate().filter_map(|(i, slot)| Some((slot.furthest_reference()?, i)));
        let mut furthest: BinaryHeap<_> = waits.collect();
        while self.used > self.capacity
            && let Some((_, i)) = furthest.pop()
        {
            self.used -= self.slots[i].awaited.pop_back().map_or(0, |cached| cached.size);
            furthest.extend(self.slots[i].furthest_reference().map(|wait| (wait, i)));
        }
    }

    /// The deterministic variant's stopping rule: every group fits even if each of its streams reads
    /// its largest block from disk in the same round.
    fn fits_at_worst(&self, groups: usize) -> bool {
        let mut loads = vec![0.0; groups];
        for Slot { client, .. } in &self.slots {
            loads[client.group] += client.load.of(client.load.largest);
        }
        loads.iter().all(|&load| load <= 1.0)
    }

    /// Plays up to `rounds` rounds, and returns the first that overloads a disk, with its load.
    pub fn first_overload(mut self, groups: usize, rounds: u64) -> Option<(u64, f64)> {
        let mut loads = vec![0.0; groups];
        let mut judged_with = usize::MAX;
        for round in 0..rounds {
            if std::mem::replace(&mut judged_with, self.slots.len()) != self.slots.len()
                && self.fits_at_worst(groups)
            {
                break;
            }
            loads.fill(0.0);
            self.play(|client, load| loads[client.group] += load);
            if let Some(&load) = loads.iter().find(|&&load| load > 1.0) {
                return Some((round, load));
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone)]
    struct Units;

    impl Blocks for Units {
        fn size(&self, _: u64) -> Bytes {
            Bytes(1)
        }
    }

    fn client(id: u64, title: u64, next: u64) -> Client<Units> {
        let per_block = if id == 4 { 0.7 } else { 0.3 };
        let load = Load { per_block, per_byte: 0.0, mean: 1.0, deviation: 0.0, largest: 1.0 };
        Client { id: StreamId(id), title: Some(Ino(title)), blocks: Units, next, end: 99, group: 0, load }
    }

    /// Two titles, each with a leader; follower 2 is two rounds behind and follower 4 is five.
    fn pairs(capacity: u64, cached: bool) -> Rounds<Units> {
        let clients = [(1, 1, 10, false), (2, 1, 8, cached), (3, 2, 10, false), (4, 2, 5, cached)];
        let clients = clients.map(|(id, title, next, cached)| (client(id, title, next), cached));
        Rounds::running(Bytes(capacity), clients.to_vec(), 99)
    }

    #[test]
    fn the_shorter_interval_keeps_the_cache() {
        for (capacity, steadily_cached) in [(0, vec![]), (2, vec![2]), (4, vec![2]), (7, vec![2, 4])] {
            let mut rounds = pairs(capacity, false);
            (0..10).for_each(|_| rounds.play(|_, _| {}));
            let mut hitting = vec![1, 2, 3, 4];
            for _ in 0..20 {
                rounds.play(|client, load| hitting.retain(|&id| id != client.id.0 || load == 0.0));
            }
            assert_eq!(hitting, steadily_cached, "room for {capacity} blocks");
        }
    }

    #[test]
    fn the_look_ahead_sees_a_follower_being_pushed_out() {
        assert_eq!(pairs(7, true).first_overload(1, 50), None);
        let mut crowded = pairs(7, true);
        crowded.start(client(5, 1, 4));
        let (round, load) = crowded.first_overload(1, 50).unwrap();
        assert!(round > 0 && load > 1.0, "{round} {load}");
    }
}
