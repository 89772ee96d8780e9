//! The choice against a model of a cluster's life. For any moment, the answer must be a state that production
//! really had then, or a refusal.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use pgthaw_catalog::{ArchiveIndex, BackupId, BackupInfo, Control, ImageInfo, Listing, StateId, Status};
use pgthaw_pgformat::wal::{SegmentSize, WalIdentity};
use pgthaw_pgformat::{Lsn, Major, TimelineHistory, TimelineId};

use super::ahead::is_contradicted;
use super::choice::{Moment, Question, choose, contenders};
use super::clock::{Place, Watch};
use super::facts::{Activity, Facts, Line};
use super::survey::{self, Excerpt, plausible};

/// Each commit takes this much WAL.
const COMMIT_LEN: u64 = 100;
const MINUTE: SignedDuration = SignedDuration::from_mins(1);
const WRONG_BY: SignedDuration = SignedDuration::from_hours(24 * 900);

#[derive(Clone, Copy, Debug, PartialEq)]
struct Commit {
    /// When it really happened, which also tells it from every other.
    at: Timestamp,
    dated: Timestamp,
    follows_restart: bool,
}

#[derive(Clone)]
struct Server {
    history: TimelineHistory,
    /// Its state is the list of its commits.
    log: Vec<Commit>,
    born: Timestamp,
    was_promoted: bool,
    /// It was rolled back, so the archive refuses its WAL.
    is_diverged: bool,
    is_restarted: bool,
}

impl Server {
    fn new(history: TimelineHistory, log: Vec<Commit>, born: Timestamp, was_promoted: bool) -> Self {
        Self { history, log, born, was_promoted, is_diverged: false, is_restarted: false }
    }

    /// How many of its commits came before its own timeline.
    fn inherited(&self) -> usize {
        self.history.ancestors.last().map_or(0, |(_, fork)| (fork.0 / COMMIT_LEN) as usize)
    }
}

#[derive(Clone, Copy, Debug)]
enum Event {
    Backup,
    LaggingStandby,
    Failover,
    SplitBrain,
    TestRestore,
    Staging,
    FencedBackup,
    Restore,
    Rollback,
    WrongClock,
    Restart,
}

const EVERY_EVENT: [Event; 13] = {
    use Event::*;
    [
        Backup,
        Backup,
        Backup,
        LaggingStandby,
        Failover,
        SplitBrain,
        TestRestore,
        Staging,
        FencedBackup,
        Restore,
        Rollback,
        WrongClock,
        Restart,
    ]
};

struct Model {
    rng: fastrand::Rng,
    now: Timestamp,
    clock_error: SignedDuration,
    production: Server,
    /// Each timeline's server as the archive has it, and when that last changed.
    archive: BTreeMap<TimelineId, (Server, Timestamp)>,
    backups: Vec<(BackupInfo, Vec<Commit>)>,
    /// From each moment on, the states that production had. During a split brain there are two.
    truth: Vec<(Timestamp, Vec<Vec<Commit>>)>,
    events: Vec<(Timestamp, Event)>,
    /// A test restore that nobody has stopped.
    staging: Option<Server>,
    /// The primary before the last failover, which cron may still back up.
    fenced: Option<Server>,
}

#[derive(Debug, PartialEq)]
enum Answer {
    State(Vec<Commit>),
    /// The user is told that commits of a wrong clock are left out.
    StateBeforeMisdated(Vec<Commit>),
    Refusal,
}

fn position(commits: usize) -> Lsn {
    Lsn(commits as u64 * COMMIT_LEN)
}

impl Model {
    fn new(seed: u64) -> Self {
        let now = Timestamp::now() - SignedDuration::from_hours(24 * 30);
        let mut model = Self {
            rng: fastrand::Rng::with_seed(seed),
            now,
            clock_error: SignedDuration::ZERO,
            production: Server::new(TimelineHistory::root(TimelineId::FIRST), Vec::new(), now, false),
            archive: BTreeMap::new(),
            backups: Vec::new(),
            truth: Vec::new(),
            events: Vec::new(),
            staging: None,
            fenced: None,
        };
        model.work();
        model.back_up_production();
        model
    }

    fn tick(&mut self) -> Timestamp {
        self.now += MINUTE * self.rng.i32(2..20);
        self.now
    }

    fn publish(&mut self, server: &Server) {
        if !server.is_diverged {
            self.archive.insert(server.history.timeline, (server.clone(), self.now + self.clock_error));
        }
    }

    fn commit_on(&mut self, server: &mut Server) {
        let at = self.tick();
        let follows_restart = std::mem::take(&mut server.is_restarted);
        server.log.push(Commit { at, dated: at + self.clock_error, follows_restart });
        self.publish(server);
    }

    fn crown(&mut self, server: Server) {
        self.truth.push((self.now, vec![server.log.clone()]));
        self.production = server;
    }

    fn commit(&mut self) {
        let mut server = self.production.clone();
        self.commit_on(&mut server);
        self.crown(server);
    }

    fn work(&mut self) {
        for _ in 0..self.rng.u8(3..7) {
            self.commit();
        }
        if self.clock_error.is_zero()
            && let Some(mut staging) = self.staging.take()
        {
            for _ in 0..self.rng.u8(..6) {
                self.commit_on(&mut staging);
            }
            self.staging = Some(staging);
        }
    }

    /// A new timeline that has the first `kept` commits of production.
    fn fork(&mut self, kept: usize, was_promoted: bool) -> Server {
        let parent = self.production.clone();
        let timeline = TimelineId(self.archive.keys().last().map_or(1, |newest| newest.0) + 1);
        let mut ancestors = parent.history.ancestors;
        ancestors.push((parent.history.timeline, position(kept)));
        let history = TimelineHistory { timeline, ancestors };
        let server = Server::new(history, parent.log[..kept].to_vec(), self.tick(), was_promoted);
        self.publish(&server);
        server
    }

    /// How many commits are left after going back by up to `most`, within production's own timeline.
    fn earlier(&mut self, most: usize) -> usize {
        let len = self.production.log.len();
        let least = self.production.inherited().max(self.backups[0].1.len());
        len.saturating_sub(self.rng.usize(..=most)).max(least).min(len)
    }

    fn back_up(&mut self, server: &Server, commits: usize, from_standby: bool) {
        let cluster = WalIdentity { system_id: 1, major: Major::V15, segment_size: SegmentSize::DEFAULT };
        let sequence = self.backups.len() as u64 + 1;
        let log = server.log[..commits].to_vec();
        let taken = self.tick() + self.clock_error;
        let time = if from_standby { log[commits - 1].dated } else { taken };
        let image = ImageInfo {
            from_standby,
            archiving: true,
            timeline: server.history.timeline,
            ancestors: server.history.ancestors.clone(),
            // The first release did not record this.
            diverged: server.is_diverged && self.rng.bool(),
            start_lsn: Lsn(position(commits).0 - 1),
            stop_lsn: position(commits),
            start_time: taken,
            end_time: Some(taken),
            recovery_time: Some(time),
            state_since: Some(time),
            ..ImageInfo::new(format!("b{sequence}").parse().unwrap(), StateId::random().unwrap(), cluster)
        };
        let info = BackupInfo { sequence, recovery_xid: commits as u64, ..BackupInfo::of(image) };
        self.backups.push((info, log));
    }

    fn back_up_production(&mut self) {
        let server = self.production.clone();
        self.back_up(&server, server.log.len(), false);
    }

    fn back_up_lagging_standby(&mut self) {
        let replayed = self.earlier(12);
        if replayed > self.production.inherited() {
            self.back_up(&self.production.clone(), replayed, true);
        }
    }

    /// The old primary takes a last commit or two, before it is fenced or when it comes back.
    fn fail_over(&mut self) {
        let mut old = self.production.clone();
        let kept = self.earlier(2);
        let new = self.fork(kept, true);
        self.crown(new);
        old.is_restarted = self.rng.bool();
        for _ in 0..self.rng.u8(..3) {
            if self.rng.bool() {
                self.commit();
            }
            self.commit_on(&mut old);
        }
        self.fenced = Some(old);
    }

    fn back_up_fenced(&mut self) {
        if let Some(fenced) = self.fenced.clone() {
            self.back_up(&fenced, fenced.log.len(), false);
            self.publish(&fenced);
            // The backup's own records lie beyond the fork.
            self.backups.last_mut().unwrap().0.stop_lsn.0 += 1;
        }
    }

    fn split_brain(&mut self) {
        let kept = self.earlier(2);
        let mut sides = [self.production.clone(), self.fork(kept, true)];
        for turn in 0..self.rng.usize(6..12) {
            self.truth.push((self.now, sides.iter().map(|side| side.log.clone()).collect()));
            self.commit_on(&mut sides[turn % 2]);
        }
        self.truth.push((self.now, sides.iter().map(|side| side.log.clone()).collect()));
        self.production = sides[self.rng.usize(..2)].clone();
    }

    fn restore(&mut self) -> Server {
        let kept = self.earlier(8);
        self.fork(kept, false)
    }

    fn restore_for_a_test(&mut self) {
        let mut test = self.restore();
        for _ in 0..self.rng.u8(..7) {
            if self.rng.bool() {
                self.commit();
            }
            self.commit_on(&mut test);
        }
        if test.log.len() > test.inherited() && self.rng.u8(..4) == 0 {
            self.back_up(&test, test.log.len(), false);
        }
    }

    /// It is noticed at the next backup, which is then restored to give the server a timeline of its own.
    fn roll_back(&mut self) {
        let kept = self.earlier(6).min(self.production.log.len() - 1);
        let mut server = self.production.clone();
        server.log.truncate(kept);
        self.tick();
        self.crown(Server { is_diverged: true, is_restarted: true, ..server });
        self.commit();
        self.back_up_production();
        let restored = self.fork(self.production.log.len(), false);
        self.crown(restored);
    }

    fn have_a_wrong_clock(&mut self) {
        self.clock_error = if self.rng.bool() { WRONG_BY } else { -WRONG_BY };
        self.work();
        // Misdated backups are told by being the fewer.
        let mut ages = self.backups.iter().map(|(info, _)| info.taken_at().duration_since(self.now));
        let is_first = ages.all(|age| age.abs() < WRONG_BY / 2);
        if is_first && self.rng.bool() {
            self.back_up_production();
        }
        self.clock_error = SignedDuration::ZERO;
    }

    fn live_through(&mut self, events: &[Event]) {
        let event = *self.rng.choice(events).unwrap();
        self.events.push((self.now, event));
        match event {
            Event::Backup => self.back_up_production(),
            Event::LaggingStandby => self.back_up_lagging_standby(),
            Event::Failover => self.fail_over(),
            Event::SplitBrain => self.split_brain(),
            Event::TestRestore => self.restore_for_a_test(),
            Event::Staging => self.staging = Some(self.restore()),
            Event::FencedBackup => return self.back_up_fenced(),
            Event::Restore => {
                let restored = self.restore();
                self.crown(restored);
            }
            Event::Rollback => self.roll_back(),
            Event::WrongClock => self.have_a_wrong_clock(),
            Event::Restart => self.production.is_restarted = true,
        }
        self.work();
    }

    fn listing(&self) -> Listing {
        let controls = self.backups.iter().map(|(info, _)| Control::new(Status::Ok, info.clone()));
        Listing::new(controls.collect(), Vec::new())
    }

    fn facts(&self) -> Facts {
        let mut facts = Facts::default();
        for (timeline, (server, archived)) in &self.archive {
            facts.add_branch(Line::archived(*timeline), server.history.clone(), Some(*archived));
        }
        let listed = survey::facts(&self.listing(), &ArchiveIndex::default(), Timestamp::now());
        for branch in listed.branches {
            facts.add_branch(branch.line, branch.history, None);
        }
        Facts { backups: listed.backups, ..facts }
    }

    /// What a survey would read.
    fn inform(&self, facts: &mut Facts, question: &Question) {
        let lines = contenders(facts, question);
        for branch in &mut facts.branches {
            if lines.contains(&branch.line) && !branch.line.is_diverged {
                let (server, _) = &self.archive[&branch.line.timeline];
                let mut excerpt = Excerpt::default();
                for (number, commit) in server.log.iter().enumerate().skip(server.inherited()) {
                    excerpt.ends_with_restart |= commit.follows_restart;
                    if let Some(time) = plausible(commit.dated, server.born, Some(commit.dated)) {
                        excerpt.add(position(number), time, question.moment.time());
                    }
                }
                branch.activity = Activity {
                    born: Some(server.born),
                    announced: Some(server.born),
                    was_promoted: server.was_promoted,
                    commits: excerpt.commits,
                };
            }
        }
    }

    fn backup(&self, id: &BackupId) -> &(BackupInfo, Vec<Commit>) {
        self.backups.iter().find(|(info, _)| info.id == *id).unwrap()
    }

    /// Replays `log` from a backup to a time, or says that the backup is too late.
    fn replay(&self, id: &BackupId, log: &[Commit], time: Timestamp) -> Option<Answer> {
        let (info, own) = self.backup(id);
        let mut watch = Watch::new(time, position(own.len()), info.earliest_time());
        for (number, commit) in log.iter().enumerate().skip(own.len()) {
            watch.see(position(number + 1), commit.dated);
        }
        let until = |lsn: Lsn| log[..(lsn.0 / COMMIT_LEN) as usize].to_vec();
        match watch.conclude(None) {
            Place::After(last) => Some(Answer::State(until(last))),
            Place::BeforeMisdated(last) => Some(Answer::StateBeforeMisdated(until(last))),
            Place::Several(_) => Some(Answer::Refusal),
            Place::Nowhere => None,
        }
    }

    /// Does what the planner does, with lists of commits in place of WAL.
    fn recover(&self, moment: Moment) -> Answer {
        let mut facts = self.facts();
        let question = Question::open(moment);
        'choice: loop {
            self.inform(&mut facts, &question);
            let Ok(choice) = choose(&facts, &question) else { return Answer::Refusal };
            assert!(!choice.reasons.is_empty());
            if choice.line.is_diverged {
                return Answer::Refusal;
            }
            let log = &self.archive[&choice.line.timeline].0.log;
            let ends_before = log.last().is_none_or(|last| last.dated <= moment.time());
            let later = if ends_before { facts.first_after(choice.line, moment.time()) } else { None };
            for id in later.map(|later| later.id.clone()).iter().chain(choice.backups.first()) {
                if !log.starts_with(&self.backup(id).1) {
                    facts.set_apart(id, choice.line.timeline);
                    continue 'choice;
                }
            }
            let Moment::At(time) = moment else {
                return if choice.backups.is_empty() { Answer::Refusal } else { Answer::State(log.clone()) };
            };
            let mut continued = choice.backups.iter().filter(|id| log.starts_with(&self.backup(id).1));
            return continued.find_map(|id| self.replay(id, log, time)).unwrap_or(Answer::Refusal);
        }
    }

    /// What a failure needs to be understood.
    fn describe(&self, moment: Moment) -> String {
        let mut facts = self.facts();
        let question = Question::open(moment);
        self.inform(&mut facts, &question);
        format!("{:?}\nat {moment:?}\n{:?}\n{facts:?}", self.events, choose(&facts, &question))
    }

    fn states_at(&self, time: Timestamp) -> &[Vec<Commit>] {
        &self.truth.iter().rfind(|(since, _)| *since <= time).unwrap().1
    }
}

#[test]
fn the_answer_is_a_state_that_production_had_then_or_a_refusal() {
    let mut answered = 0;
    let mut refused = 0;
    for seed in 0..3000 {
        let mut model = Model::new(seed);
        let first = model.now;
        for _ in 0..model.rng.u8(1..10) {
            model.live_through(&EVERY_EVENT);
        }
        let span = model.now.duration_since(first).as_mins();
        for _ in 0..20 {
            let time = first + MINUTE * model.rng.i64(0..span + 5) as i32 + SignedDuration::from_secs(30);
            let states = model.states_at(time);
            match model.recover(Moment::At(time)) {
                Answer::State(state) => {
                    assert!(states.contains(&state), "seed {seed}: {}", model.describe(Moment::At(time)));
                    answered += 1;
                }
                Answer::StateBeforeMisdated(state) => {
                    let is_misdated = |commit: &Commit| commit.at != commit.dated;
                    let is_right = |real: &Vec<Commit>| {
                        real.starts_with(&state) && real[state.len()..].iter().all(is_misdated)
                    };
                    assert!(states.iter().any(is_right), "seed {seed}: {}", model.describe(Moment::At(time)));
                }
                Answer::Refusal => refused += 1,
            }
        }
        let at_the_end = model.recover(Moment::End);
        let right = [Answer::State(model.production.log.clone()), Answer::Refusal];
        assert!(right.contains(&at_the_end), "seed {seed}: {}", model.describe(Moment::End));
    }
    // Refusing everything would pass the checks above.
    assert!(answered > 5 * refused, "{answered} were answered, and {refused} refused");
}

#[test]
fn no_backup_is_listed_as_newer_than_one_that_has_all_its_commits_and_more() {
    for seed in 0..500 {
        let mut model = Model::new(seed);
        for _ in 0..10 {
            model.live_through(&[Event::Backup, Event::LaggingStandby, Event::WrongClock, Event::Failover]);
        }
        let listing = model.listing();
        let logs: Vec<&Vec<Commit>> =
            listing.usable().map(|backup| &model.backup(&backup.info.id).1).collect();
        for (place, newer) in logs.iter().enumerate() {
            let has_more = |older: &&Vec<Commit>| older.len() > newer.len() && older.starts_with(newer);
            assert!(!logs[place..].iter().any(has_more), "seed {seed}: {}", model.describe(Moment::End));
        }
    }
}

#[test]
fn failovers_restores_tests_and_lagging_standbys_alone_are_hardly_ever_refused() {
    let mut refused = Vec::new();
    for seed in 0..1000 {
        let mut model = Model::new(seed);
        let first = model.now;
        for _ in 0..6 {
            use Event::*;
            model.live_through(&[Backup, LaggingStandby, Failover, Restore, TestRestore]);
        }
        let time = first + MINUTE * model.rng.i64(1..=model.now.duration_since(first).as_mins()) as i32;
        for moment in [Moment::At(time), Moment::End] {
            if model.recover(moment) == Answer::Refusal {
                refused.push(model.describe(moment));
            }
        }
    }
    assert!(refused.len() < 20, "{} were refused, such as {}", refused.len(), refused[0]);
}

#[test]
fn dates_tell_a_copy_that_is_ahead_of_the_archive_from_an_archive_that_lags() {
    for seed in 0..500 {
        let mut model = Model::new(seed);
        for _ in 0..6 {
            model.live_through(&[Event::Backup, Event::LaggingStandby, Event::WrongClock, Event::Restart]);
        }
        let mut copy = Server { is_diverged: true, ..model.production.clone() };
        for _ in 0..10 {
            model.commit_on(&mut copy);
        }
        model.back_up(&copy, copy.log.len(), false);
        model.work();

        let listing = model.listing();
        for backup in listing.dated(Timestamp::now()) {
            let own = &model.backup(&backup.backup.info.id).1;
            // Each commit before the backup's position may be the last that a slow archiver has stored by now.
            let mut earlier = model.production.log.iter().take(own.len());
            let is_apart = earlier.any(|commit| is_contradicted(&backup, commit.dated, model.now, model.now));
            assert_eq!(is_apart, *own == copy.log, "seed {seed}: {}", model.describe(Moment::End));
        }
    }
}

#[test]
fn without_an_archive_the_backups_of_a_fenced_primary_never_displace_its_successors() {
    let question = Question::open(Moment::NewestBackup);
    for seed in 0..1000 {
        let mut model = Model::new(seed);
        for _ in 0..model.rng.u8(1..10) {
            model.live_through(&[Event::Backup, Event::Failover, Event::FencedBackup]);
        }
        let facts = survey::facts(&model.listing(), &ArchiveIndex::default(), Timestamp::now());
        let production = Line::archived(model.production.history.timeline);
        if facts.branch(production).is_some()
            && let Ok(choice) = choose(&facts, &question)
        {
            assert_eq!(choice.line, production, "seed {seed}: {:?}\n{choice:?}\n{facts:?}", model.events);
        }
    }
}
