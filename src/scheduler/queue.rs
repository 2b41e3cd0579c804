//! Decides what a disk does next. Requests with a near deadline go first. The rest of the time is slack, which
//! goes to small waiting requests, then to a rebuild as far as its share, then evenly to whoever wants more, then
//! to read-ahead.

use super::order::{self, Order};
use super::request::{Flow, Haste, Piece, Request, RequestId, Urgency};
use crate::disk::profile::Profile;
use crate::layout::{CELL, round_down};
use crate::promises::{BACKGROUND_FLOOR, REBUILD_SHARE, WRITE_GRACE};
use crate::units::{Bytes, Direction, Time};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

/// A long access goes to the device in pieces of about this length, so that a stream's first read waits little.
const PIECE_TIME: Duration = Duration::from_millis(12);
const MAX_PIECE: u64 = 4 << 20;
/// Seconds that every deadline must have to spare before time goes to bulk work, to prompt requests,
/// and to a better order for the arm. They also cover the requests that are yet to arrive.
const SPARE_FOR_BULK: f64 = 1.5;
const SPARE_FOR_PROMPT: f64 = 0.6;
const SPARE_FOR_ORDER: f64 = 0.25;
/// A disk is behind when less than this part is left of the lead that admission counts on.
pub const BEHIND_BELOW: f64 = 0.5;
/// Background work gets its floor in bursts of this many seconds, however little the deadlines have to spare.
const FLOOR_BURST: f64 = 0.05;
/// While a burst would make a stream late, only one in five is served: enough that nothing waits for ever.
const FLOOR_OVERDUE: f64 = 5.0 * FLOOR_BURST;
/// A rebuild that is short of its share has this many bursts of the floor for each one of other background work.
const REBUILD_BURSTS: u32 = 4;
/// The most seconds that a rebuild may be ahead of its share, and behind it. It catches up after a busy stretch.
const REBUILD_AHEAD: f64 = 0.25;
const REBUILD_BEHIND: f64 = 1.0;
/// How many requests are compared to find the shortest seek.
const CHOICES: usize = 128;
/// The arm's usual travel when requests are served in order, for estimates.
const USUAL_STROKE: f64 = 0.1;
/// After this long every flow may have another turn at the slack.
const LONGEST_PASS: Duration = Duration::from_secs(2);
/// A start that is late anyway gives way to streams that play and have less than this left.
const ABOUT_TO_STALL: Duration = Duration::from_millis(80);
/// It does so for no longer than this, so that it still comes within a second.
const STARTS_YIELD_FOR: Duration = Duration::from_millis(500);

struct Entry {
    request: Request,
    /// Seconds, by the profile.
    cost: f64,
}

/// Why the access in progress was chosen.
#[derive(Clone, Copy, PartialEq)]
enum Claim {
    Deadline,
    Prompt,
    Slack,
    Floor,
}

pub struct Queue {
    profile: Arc<Profile>,
    size: u64,
    order: Order,
    piece: u64,
    /// Observed service times over the profile's.
    pub slowdown: f64,
    /// What admission counts on every deadline having to spare, so slack may not use it up.
    pub assured_lead: Duration,
    /// Streams are being served from slack because the pool is overloaded.
    pub has_postponed: bool,
    entries: FxHashMap<RequestId, Entry>,
    by_due: BTreeSet<(Time, RequestId)>,
    starts: BTreeSet<RequestId>,
    prompts: BTreeSet<(u64, RequestId)>,
    by_flow: BTreeSet<(Flow, RequestId)>,
    backlog: f64,
    arm: u64,
    current: Option<(RequestId, Claim)>,
    /// The flows that have had their turn in this pass.
    served: FxHashSet<Flow>,
    pass_began: Time,
    /// Seconds owed to background work, as of `floor_at`.
    floor_credit: f64,
    floor_at: Time,
    /// Small requests and bulk work take turns at the floor.
    floor_went_to_bulk: bool,
    /// The flow that had the floor last.
    floor_flow: Flow,
    /// Seconds owed to a rebuild, as of `floor_at`, and the bursts of the floor that it has had in a row.
    rebuild_credit: f64,
    rebuild_bursts: u32,
}

impl Queue {
    pub fn new(profile: Arc<Profile>, size: u64, order: Order) -> Queue {
        let piece = profile
            .rate(Direction::Read, 0.5)
            .bytes_in(PIECE_TIME)
            .0
            .next_power_of_two()
            .clamp(CELL, MAX_PIECE);
        Queue {
            profile,
            size,
            order,
            piece,
            slowdown: 1.0,
            assured_lead: Duration::ZERO,
            has_postponed: false,
            entries: FxHashMap::default(),
            by_due: BTreeSet::new(),
            starts: BTreeSet::new(),
            prompts: BTreeSet::new(),
            by_flow: BTreeSet::new(),
            backlog: 0.0,
            arm: 0,
            current: None,
            served: FxHashSet::default(),
            pass_began: Time(0),
            floor_credit: 0.0,
            floor_at: Time(0),
            floor_went_to_bulk: true,
            floor_flow: Flow::Pool,
            rebuild_credit: 0.0,
            rebuild_bursts: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn transfer(&self, direction: Option<Direction>, address: u64, len: u64) -> Duration {
        let rate = |direction| self.profile.rate(direction, address as f64 / self.size as f64);
        direction.map_or(self.profile.revolution, |direction| rate(direction).time_for(Bytes(len)))
    }

    /// On the slower tracks, where new data lands once the pool has a library.
    pub(super) fn time_to_write(&self, bytes: Bytes) -> Duration {
        self.transfer(Some(Direction::Write), self.size / 4 * 3, bytes.0).mul_f64(self.slowdown)
    }

    fn positioning(&self, address: u64) -> Duration {
        let stroke = address.abs_diff(self.arm) as f64 / self.size as f64;
        if address == self.arm { Duration::ZERO } else { self.profile.positioning(stroke) }
    }

    pub fn has_arm(&self) -> bool {
        !self.profile.revolution.is_zero()
    }

    pub fn usual_positioning(&self) -> Duration {
        self.profile.positioning(USUAL_STROKE)
    }

    /// Seconds until a read would be done if it had to wait for everything queued.
    pub fn wait_for(&self, address: u64, len: u64) -> f64 {
        let own = self.usual_positioning() + self.transfer(Some(Direction::Read), address, len);
        (self.backlog + own.as_secs_f64()) * self.slowdown
    }

    pub fn push(&mut self, id: RequestId, request: Request) {
        let Urgency { due, haste, flow, .. } = request.urgency;
        let positioning = request.direction.map_or(Duration::ZERO, |_| self.usual_positioning());
        let cost =
            (positioning + self.transfer(request.direction, request.address, request.len)).as_secs_f64();
        self.by_due.extend(due.map(|due| (due, id)));
        match haste {
            Haste::Start => self.starts.insert(id),
            Haste::Prompt => self.prompts.insert((request.address, id)),
            Haste::None => self.by_flow.insert((flow, id)),
        };
        self.backlog += cost;
        self.entries.insert(id, Entry { request, cost });
    }

    /// What is left of the request, if anything.
    pub fn remove(&mut self, id: RequestId) -> Option<Request> {
        let Entry { request, cost } = self.entries.remove(&id)?;
        let Urgency { due, haste, flow, .. } = request.urgency;
        due.map(|due| self.by_due.remove(&(due, id)));
        match haste {
            Haste::Start => self.starts.remove(&id),
            Haste::Prompt => self.prompts.remove(&(request.address, id)),
            Haste::None => self.by_flow.remove(&(flow, id)),
        };
        self.backlog = if self.entries.is_empty() { 0.0 } else { self.backlog - cost };
        Some(request)
    }

    pub fn adjust(&mut self, id: RequestId, change: impl FnOnce(&mut Urgency)) {
        if let Some(mut request) = self.remove(id) {
            change(&mut request.urgency);
            self.push(id, request);
        }
    }

    /// The next piece for the device. The disk is never left idle while there is work.
    pub fn next(&mut self, now: Time) -> Option<Piece> {
        self.earn_credit(now);
        let (id, claim) = self.choose(now)?;
        let mut rest = self.remove(id)?;
        let len = rest.len.min(round_down(rest.offset, self.piece) + self.piece - rest.offset);
        let part = Request { len, ..rest };
        let positioning = rest.direction.map_or(Duration::ZERO, |_| self.positioning(rest.address));
        let (transfer, resumed) = (
            self.transfer(rest.direction, rest.address, len),
            self.current.is_some_and(|(last, _)| last == id),
        );
        let piece = Piece { id, part, positioning, transfer, begins_access: !resumed };
        let spent = (piece.positioning + piece.transfer).as_secs_f64() * self.slowdown;
        let is_rebuild = rest.urgency.flow == Flow::Rebuild;
        if is_rebuild {
            self.rebuild_credit = (self.rebuild_credit - spent).max(-REBUILD_AHEAD);
        }
        // Commits are background work too, though they cannot wait. A rebuild's share comes on top of the floor.
        let is_background = rest.urgency.due.is_none() || rest.urgency.flow == Flow::Pool;
        if claim == Claim::Floor || (claim != Claim::Prompt && is_background && !is_rebuild) {
            let owed = if claim == Claim::Floor { -1.0 } else { self.floor_credit.min(0.0) };
            self.floor_credit = (self.floor_credit - spent).max(owed);
        }
        if rest.direction.is_some() {
            self.arm = rest.address + len;
            self.current = Some((id, claim));
        }
        if len < rest.len {
            (rest.address, rest.offset, rest.len) = (rest.address + len, rest.offset + len, rest.len - len);
            let Urgency { due, pace, .. } = &mut rest.urgency;
            *due = due.map(|due| pace.map_or(due, |pace| due + pace.time_for(Bytes(len))));
            self.push(id, rest);
        }
        Some(piece)
    }

    fn earn_credit(&mut self, now: Time) {
        let elapsed = now.since(std::mem::replace(&mut self.floor_at, now)).as_secs_f64();
        // A rebuild gets the whole floor, so the other work's turns come on top of it.
        let turns =
            if self.owed_to_rebuild().is_some() { 1.0 + 1.0 / f64::from(REBUILD_BURSTS) } else { 1.0 };
        self.floor_credit = (self.floor_credit + elapsed * BACKGROUND_FLOOR * turns).min(FLOOR_OVERDUE);
        self.rebuild_credit = (self.rebuild_credit + elapsed * REBUILD_SHARE).min(REBUILD_BEHIND);
    }

    /// A rebuild's oldest request, while it has had less than its share.
    fn owed_to_rebuild(&self) -> Option<RequestId> {
        let &(flow, id) = self.by_flow.range((Flow::Rebuild, RequestId(0))..).next()?;
        (flow == Flow::Rebuild && self.rebuild_credit > 0.0).then_some(id)
    }

    /// On a disk that is over 95% busy, the floor comes out of the streams' lead. A rebuild, or a crowd of postponed
    /// streams, goes on for long enough to use all of it up.
    fn floor_gives_way(&self, now: Time) -> bool {
        (self.has_postponed || self.owed_to_rebuild().is_some()) && self.is_behind(now)
    }

    /// Each request with a deadline, earliest first, and the seconds that it has to spare in that order.
    fn spare_times(&self, now: Time) -> impl Iterator<Item = (RequestId, &Entry, f64)> {
        let mut begins = now.as_secs_f64();
        self.by_due.iter().map(move |&(due, id)| {
            let entry = &self.entries[&id];
            let spare = due.as_secs_f64() - begins;
            begins += entry.cost * self.slowdown;
            (id, entry, spare)
        })
    }

    pub(super) fn deadlines(&self, now: Time) -> impl Iterator<Item = (&Request, f64)> {
        self.spare_times(now).map(|(_, entry, spare)| (&entry.request, spare))
    }

    /// Seconds by which the disk could fall behind before a stream was late.
    pub fn cushion(&self, now: Time) -> f64 {
        let harmless = self.deadlines(now).map(|(request, spare)| match request.direction {
            Some(Direction::Read) => spare,
            // Writes have short deadlines by design, so only a late one is a sign of backlog.
            _ if spare < 0.0 => spare + WRITE_GRACE.as_secs_f64(),
            _ => f64::INFINITY,
        });
        harmless.fold(self.assured_lead.as_secs_f64(), f64::min)
    }

    pub fn is_behind(&self, now: Time) -> bool {
        self.cushion(now) < self.assured_lead.as_secs_f64() * BEHIND_BELOW
    }

    fn nearest(&self, ids: impl Iterator<Item = RequestId>) -> Option<RequestId> {
        let address = |request: &Request| request.direction.map_or(self.arm, |_| request.address);
        let candidates = ids.map(|id| (address(&self.entries[&id].request), id));
        order::pick(self.order, self.arm, candidates, |address| self.positioning(address))
    }

    fn choose(&mut self, now: Time) -> Option<(RequestId, Claim)> {
        if self.entries.is_empty() {
            return None;
        }
        let current = self.current.filter(|(id, _)| self.entries.contains_key(id));
        if let Some(&start) = self.starts.first() {
            // A stream that is about to stall comes before the first read of a new one.
            let due = self.entries[&start].request.urgency.due.unwrap_or(now);
            if let Some(id) = self.about_to_stall(now).filter(|_| due < now && now < due + STARTS_YIELD_FOR) {
                return Some((id, Claim::Deadline));
            }
            if self.by_due.first().is_none_or(|&(first, id)| first >= due || self.starts.contains(&id)) {
                return Some((start, Claim::Deadline));
            }
        }
        // Finishing an access costs less than coming back to it, most of all when the disk is behind.
        match current {
            Some((_, Claim::Floor)) if self.floor_credit > 0.0 => return current,
            Some((_, Claim::Deadline | Claim::Prompt)) if self.prompts.is_empty() => return current,
            _ => {}
        }
        let spare = self.spare_times(now).map(|(.., spare)| spare).fold(f64::INFINITY, f64::min);
        let harmless = spare > SPARE_FOR_ORDER + FLOOR_BURST && !self.floor_gives_way(now);
        let floor_is_due = self.floor_credit >= if harmless { FLOOR_BURST } else { FLOOR_OVERDUE };
        if floor_is_due
            && current.is_none()
            && let Some(id) = self.next_for_floor()
        {
            self.floor_credit = self.floor_credit.min(if harmless { 2.0 } else { 1.0 } * FLOOR_BURST);
            return Some((id, Claim::Floor));
        }
        let assured = self.assured_lead.as_secs_f64();
        let (for_prompt, for_bulk) =
            (SPARE_FOR_PROMPT.max(assured * BEHIND_BELOW), SPARE_FOR_BULK.max(assured));
        match current {
            Some((_, Claim::Prompt)) => current,
            _ if spare > for_prompt && !self.prompts.is_empty() => {
                self.next_prompt().map(|id| (id, Claim::Prompt))
            }
            Some((_, Claim::Deadline)) => current,
            Some((id, Claim::Slack | Claim::Floor)) if self.may_finish(id, spare, now) => {
                Some((id, Claim::Slack))
            }
            _ if spare > for_bulk => {
                let id = self.owed_to_rebuild().or_else(|| self.next_in_pass(now));
                let id = id.or_else(|| self.next_by_deadline(now, f64::INFINITY))?;
                Some((id, Claim::Slack))
            }
            _ => Some((self.next_by_deadline(now, for_bulk)?, Claim::Deadline)),
        }
    }

    /// The most pressing read of a stream that plays, if it cannot wait for a line of starts.
    fn about_to_stall(&self, now: Time) -> Option<RequestId> {
        let pressing = self.by_due.iter().take_while(|(due, _)| *due < now + ABOUT_TO_STALL);
        let mut reads = pressing.map(|&(_, id)| (id, &self.entries[&id].request));
        let plays = |it: &Request| it.direction == Some(Direction::Read) && it.urgency.haste != Haste::Start;
        reads.find(|(_, request)| plays(request)).map(|(id, _)| id)
    }

    /// Whether an access that slack began can end before the deadlines need the disk.
    fn may_finish(&self, id: RequestId, spare: f64, now: Time) -> bool {
        let entry = &self.entries[&id];
        if entry.request.urgency.flow == Flow::Rebuild && self.is_behind(now) {
            return false;
        }
        let owed_anyway = entry.request.urgency.due.is_some();
        spare > SPARE_FOR_PROMPT
            || spare - entry.cost * self.slowdown > if owed_anyway { 0.0 } else { SPARE_FOR_ORDER }
    }

    fn next_prompt(&self) -> Option<RequestId> {
        let here = (self.arm, RequestId(0));
        let (ahead, behind) = (self.prompts.range(here..).take(4), self.prompts.range(..here).rev().take(4));
        // Flushes are filed at address 0, so the first entries find them as well as the start of a new sweep.
        self.nearest(ahead.chain(behind).chain(self.prompts.iter().take(4)).map(|&(_, id)| id))
    }

    fn next_for_floor(&mut self) -> Option<RequestId> {
        if let Some(id) = self.owed_to_rebuild().filter(|_| self.rebuild_bursts < REBUILD_BURSTS) {
            self.rebuild_bursts += 1;
            return Some(id);
        }
        self.rebuild_bursts = 0;
        let prompt = self.next_prompt();
        let bulk = if prompt.is_none() || !self.floor_went_to_bulk { self.next_in_rotation() } else { None };
        self.floor_went_to_bulk = bulk.is_some();
        bulk.or(prompt)
    }

    /// Background flows take strict turns at the floor, since the arm's order would starve some.
    fn next_in_rotation(&mut self) -> Option<RequestId> {
        let last = (self.floor_flow, RequestId(u64::MAX));
        let mut rotation = self.by_flow.range(last..).chain(self.by_flow.range(..last));
        let &(flow, id) = rotation.find(|(_, id)| self.entries[id].request.urgency.due.is_none())?;
        self.floor_flow = flow;
        Some(id)
    }

    /// Gives each flow that wants slack one access, in the arm's order, before any gets a second.
    fn next_in_pass(&mut self, now: Time) -> Option<RequestId> {
        let mut last = None;
        let wanting = self.by_flow.iter().filter(|&&(flow, id)| {
            last != Some(flow) && {
                let urgency = &self.entries[&id].request.urgency;
                let wants = urgency.due.is_none() || urgency.wanted <= now;
                last = if wants { Some(flow) } else { last };
                wants
            }
        });
        let wanting: Vec<(Flow, RequestId)> = wanting.copied().collect();
        if now.since(self.pass_began) > LONGEST_PASS
            || wanting.iter().all(|(flow, _)| self.served.contains(flow))
        {
            self.served.clear();
            self.pass_began = now;
        }
        let id =
            self.nearest(wanting.iter().filter(|(flow, _)| !self.served.contains(flow)).map(|&(_, id)| id))?;
        self.served.insert(self.entries[&id].request.urgency.flow);
        Some(id)
    }

    /// The cheapest for the arm among those that can go first without making an earlier one late.
    /// It looks no further than the last with less than `pressing` seconds to spare.
    fn next_by_deadline(&self, now: Time, pressing: f64) -> Option<RequestId> {
        let &(first_due, _) = self.by_due.first()?;
        let (mut least_spare, mut candidates, mut useful) = (f64::INFINITY, Vec::new(), 1);
        for (id, entry, spare) in self.spare_times(now).take(CHOICES) {
            let after_first = entry.request.urgency.due.map_or(0.0, |due| due.since(first_due).as_secs_f64());
            // A late disk can catch up only by seeking less, so nearly equal deadlines count as equal.
            let fits = least_spare - entry.cost * self.slowdown > SPARE_FOR_ORDER;
            if after_first > SPARE_FOR_BULK {
                break;
            } else if fits || (least_spare < 0.0 && after_first < SPARE_FOR_ORDER) {
                candidates.push(id);
                useful = if spare < pressing { candidates.len() } else { useful };
            }
            least_spare = least_spare.min(spare);
        }
        // The critical deadline may lie beyond what was looked at; then every candidate helps it.
        let useful = if least_spare < pressing { useful } else { candidates.len() };
        self.nearest(candidates.into_iter().take(useful))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{GIB, MIB, seconds};

    fn queue(requests: &[(u64, u64, Urgency)]) -> Queue {
        let mut queue = Queue::new(Arc::new(Profile::hard_disk()), 16 * GIB, Order::Scan);
        (0..).zip(requests).for_each(|(id, &request)| add(&mut queue, id, request));
        queue
    }

    fn add(queue: &mut Queue, id: u64, (gib, mib, urgency): (u64, u64, Urgency)) {
        let direction = Some(Direction::Read);
        queue.push(
            RequestId(id),
            Request { direction, address: gib * GIB, len: mib * MIB, offset: 0, urgency },
        );
    }

    fn due(secs: f64) -> Urgency {
        Urgency { due: Some(Time(0) + seconds(secs)), wanted: Time::NEVER, ..Urgency::bulk(Flow::User(0)) }
    }

    fn served(queue: &mut Queue) -> Vec<u64> {
        let mut ids: Vec<u64> = std::iter::from_fn(|| queue.next(Time(0))).map(|piece| piece.id.0).collect();
        ids.dedup();
        ids
    }

    #[test]
    fn sweeps_only_as_far_as_deadlines_allow() {
        assert_eq!(served(&mut queue(&[(9, 16, due(1.0)), (5, 16, due(1.1)), (1, 16, due(1.2))])), [2, 1, 0]);
        assert_eq!(served(&mut queue(&[(9, 16, due(0.1)), (5, 16, due(1.1)), (1, 16, due(1.2))])), [0, 2, 1]);
    }

    #[test]
    fn a_start_cuts_into_a_long_access() {
        let mut queue = queue(&[(1, 16, due(1.0))]);
        assert_eq!(queue.next(Time(0)).unwrap().part.len, 2 * MIB);
        add(&mut queue, 1, (9, 2, Urgency { haste: Haste::Start, ..due(0.2) }));
        assert_eq!(served(&mut queue), [1, 0]);
    }

    #[test]
    fn a_late_start_gives_way_to_a_stream_that_is_about_to_stall_but_not_for_ever() {
        let first = |now: f64, spare: f64| {
            let start = Urgency { haste: Haste::Start, ..due(0.2) };
            let mut queue = queue(&[(1, 2, start), (9, 2, due(now + spare))]);
            queue.next(Time(0) + seconds(now)).unwrap().id.0
        };
        assert_eq!([first(0.19, 0.05), first(0.5, 0.05), first(0.5, 0.5), first(1.5, 0.05)], [0, 1, 0, 0]);
    }

    #[test]
    fn slack_goes_to_small_requests_then_to_each_flow_in_turn() {
        let (a, b) = (Urgency::bulk(Flow::User(1)), Urgency::bulk(Flow::User(2)));
        let requests = [
            (1, 4, a),
            (2, 4, a),
            (3, 4, b),
            (4, 4, due(9.0)),
            (8, 1, Urgency::prompt(Flow::Pool)),
            (9, 4, due(0.3)),
        ];
        assert_eq!(served(&mut queue(&requests)), [5, 4, 0, 2, 1, 3]);
    }

    /// The part of a minute that each copy gets beside streams whose next access is always due in `spare` seconds.
    fn background_shares(copies: u64, spare: f64) -> Vec<f64> {
        let copy = |n: u64| (n % 4, 4096, Urgency::bulk(Flow::User(n as u32 + 1)));
        let mut queue = queue(&(0..copies).map(copy).collect::<Vec<_>>());
        let (mut now, mut shares) = (Time(0), vec![0.0; copies as usize]);
        for id in copies.. {
            if now.as_secs_f64() > 60.0 {
                break;
            } else if queue.count() == shares.len() {
                add(&mut queue, id, (id % 16, 16, due(now.as_secs_f64() + spare)));
            }
            let piece = queue.next(now).unwrap();
            now += piece.positioning + piece.transfer;
            if let Some(share) = shares.get_mut(piece.id.0 as usize) {
                *share += (piece.positioning + piece.transfer).as_secs_f64() / 60.0;
            }
        }
        shares
    }

    #[test]
    fn background_work_keeps_its_floor_on_a_full_disk_and_creeps_on_an_overloaded_one() {
        let (full, overloaded) = (background_shares(1, 0.55)[0], background_shares(1, 0.0)[0]);
        assert!((0.04..0.06).contains(&full) && (0.008..0.02).contains(&overloaded), "{full} {overloaded}");
    }

    struct Shares {
        /// Parts of the disk's time.
        rebuild: f64,
        copies: f64,
        /// How many of the streams' pieces were late.
        late: u32,
    }

    /// A rebuild and eight copies, beside streams that take `busy` of the disk's time and ask `lead` seconds ahead.
    fn rebuild_beside(busy: f64, lead: f64) -> Shares {
        const SECONDS: f64 = 300.0;
        let mut queue = queue(&[]);
        queue.assured_lead = seconds(lead * 0.8);
        let (mut now, mut shares, mut late) = (Time(0), [0.0; 2], 0);
        let (mut id, mut streamed) = (0, 0.0);
        while now.as_secs_f64() < SECONDS {
            for (gib, flow) in (0..).zip((1..=8).map(Flow::User).chain([Flow::Rebuild])) {
                if queue.by_flow.iter().all(|&(queued, _)| queued != flow) {
                    id += 1;
                    add(&mut queue, id, (gib, 16, Urgency::bulk(flow)));
                }
            }
            let queued: f64 = queue.by_due.iter().map(|(_, id)| queue.entries[id].cost).sum();
            if streamed + queued < busy * now.as_secs_f64() {
                id += 1;
                add(&mut queue, id, (id % 8, 16, due(now.as_secs_f64() + lead)));
            }
            let piece = queue.next(now).unwrap();
            let took = piece.positioning + piece.transfer;
            now += took;
            late += u32::from(piece.part.urgency.due.is_some_and(|due| due < now));
            match piece.part.urgency.flow {
                Flow::User(0) => streamed += took.as_secs_f64(),
                flow => shares[usize::from(flow != Flow::Rebuild)] += took.as_secs_f64() / SECONDS,
            }
        }
        Shares { rebuild: shares[0], copies: shares[1], late }
    }

    #[test]
    fn a_rebuild_has_its_share_ahead_of_copies_and_behind_deadlines() {
        for (busy, for_rebuild, for_copies) in [
            (0.0, 0.19..0.3, 0.7..0.81),
            (0.5, 0.19..0.25, 0.25..0.31),
            (0.75, 0.19..0.22, 0.03..0.07),
            (0.9, 0.05..0.11, 0.005..0.05),
        ] {
            let Shares { rebuild, copies, late } = rebuild_beside(busy, 2.5);
            let is_right = for_rebuild.contains(&rebuild) && for_copies.contains(&copies);
            assert!(is_right && late == 0, "beside {busy}: {rebuild} and {copies}, {late} late");
        }
    }

    #[test]
    fn a_rebuild_has_the_whole_floor_where_there_is_no_slack_and_copies_still_move() {
        let Shares { rebuild, copies, .. } = rebuild_beside(0.93, 0.6);
        assert!(rebuild >= 0.048 && copies > 0.005, "{rebuild} {copies}");
    }

    #[test]
    fn every_copy_gets_a_turn_at_the_floor() {
        let shares = background_shares(24, 0.55);
        assert!(shares.iter().all(|&share| share > 0.0), "{shares:?}");
    }
}
