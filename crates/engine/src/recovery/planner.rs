//! From a request to a plan: asking [`choose`] for a history, and proving the way along it.
//!
//! The choice takes a backup's WAL to be the archive's until that is disproved. When the proof fails, that
//! becomes one more fact, and the choice is made again.

use std::cell::RefCell;
use std::sync::Arc;

use jiff::Timestamp;
use pgthaw_catalog::{ArchiveIndex, BackupId, Control, Image, ImageWal, Kind, WalArchive};
use pgthaw_pgformat::TimelineId;

use super::request::{Action, Purpose, Request, Shortcuts, Target, Timeline, server_time};
use super::route::{Attempt, Ending, Route};
use super::search::{Aim, search};
use super::skim::Skimmer;
use super::walk::{WalPath, control_of};
use super::{BackupWal, Goal, Plan, backup_wal};
use crate::history::ahead;
use crate::history::choice::{Choice, Moment, Question, choose, is_newest_in_doubt};
use crate::history::continuity::{Link, link_at_end};
use crate::history::facts::{Backup, Facts, Line};
use crate::history::survey::{self, Survey, fork_of};
use crate::select::Candidates;
use crate::{Error, Monitor, Result};

pub(super) struct Planner<'a> {
    pub(super) candidates: &'a Candidates,
    pub(super) request: &'a Request,
    pub(super) target: Target,
    pub(super) archive: Option<Arc<dyn WalArchive>>,
    /// Empty until [`Planner::read_index`] is called: a plain mount has no need of it.
    pub(super) index: Arc<ArchiveIndex>,
    has_index: bool,
    /// Comes with the listing, if segments may be passed over unread.
    pub(super) skimmer: Option<Skimmer>,
    pub(super) facts: Facts,
    /// The target was found in more than one history.
    pub(super) is_ambiguous: bool,
    pub(super) monitor: &'a Monitor,
    last_opened: RefCell<Option<Arc<dyn Image>>>,
    pub(super) last_tried: RefCell<Option<BackupId>>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(
        candidates: &'a Candidates,
        request: &'a Request,
        monitor: &'a Monitor,
    ) -> Result<Self> {
        let newest = &candidates.newest_first()?[0].info;
        let to_the_end = request.timeline.is_some()
            || matches!(request.purpose, Purpose::Restore | Purpose::Send) && !newest.stream;
        let default = if to_the_end { Target::Latest } else { Target::Immediate };
        let index = Arc::default();
        Ok(Self {
            candidates,
            request,
            target: request.target.clone().unwrap_or(default),
            archive: candidates.archive(),
            facts: survey::facts(candidates.listing(), &index, Timestamp::now()),
            index,
            has_index: false,
            skimmer: None,
            is_ambiguous: false,
            monitor,
            last_opened: RefCell::default(),
            last_tried: RefCell::default(),
        })
    }

    pub(super) fn plan(&mut self) -> Result<Plan> {
        let newest = self.candidates.newest_first()?[0];
        if newest.info.kind == Kind::Snapshot {
            return self.plan_for_snapshot(newest);
        }
        let named_rolled = self.candidates.rolled().and_then(|rolled| rolled.named.as_ref());
        let mut plan = match (&self.request.target, named_rolled) {
            (_, Some(id)) if self.request.restore_command.is_some() => {
                let why = format!("the rolled backup {id} goes only with the catalog's own WAL");
                return Err(self.unreachable(why, "name a server's backup, or leave out --restore-command"));
            }
            (None | Some(Target::Immediate), Some(id)) => {
                self.target = Target::Immediate;
                self.plan_for_end_of_image(self.open_rolled(id)?)?
            }
            _ if self.request.restore_command.is_some() => self.unproven()?,
            _ if self.target == Target::Immediate => self.plan_for_newest_backup()?,
            _ => self.plan_for_target()?,
        };
        if self.request.purpose != Purpose::Mount {
            self.read_index_if_present()?;
        }
        let backed_up = self.facts.backups.iter().map(|backup| backup.timeline);
        plan.newest_timeline =
            backed_up.chain(self.index.timelines()).fold(plan.history.timeline, TimelineId::max);
        self.tell_what_is_left(&plan)?;
        plan.listing = self.has_index.then(|| self.index.clone());
        Ok(plan)
    }

    /// A snapshot has left production's history, so it is used as it is and with no archive.
    fn plan_for_snapshot(&self, snapshot: &Control) -> Result<Plan> {
        let Request { purpose, target, timeline, action, restore_command, .. } = self.request;
        let is_as_it_is = matches!(target, None | Some(Target::Immediate))
            && matches!(timeline, None | Some(Timeline::Current))
            && matches!(action, None | Some(Action::Promote))
            && restore_command.is_none()
            && *purpose != Purpose::Replica;
        if !is_as_it_is {
            return Err(Error::refused(
                format!("{} is a snapshot, on which no WAL can be replayed", snapshot.info.id),
                "use it with no recovery target and not as a replica, or leave out -i",
            ));
        }
        Ok(Plan { request: self.request.clone(), is_diverged: true, ..Plan::of_image(self.open(snapshot)?) })
    }

    /// Returns whether there is an archive.
    pub(super) fn read_index_if_present(&mut self) -> Result<bool> {
        let is_present = self.archive.as_deref().map_or(Ok(false), WalArchive::is_present)?;
        if is_present {
            self.read_index()?;
        }
        Ok(is_present)
    }

    pub(super) fn read_index(&mut self) -> Result<()> {
        if let Some(archive) = self.archive.clone()
            && !self.has_index
        {
            self.index = Arc::new(archive.index()?);
            // A restore reads all the WAL that it needs anyway, so only a rolled backup would spare it any.
            let gains_from_index = self.request.purpose == Purpose::Mount || self.may_use_rolled();
            if gains_from_index && self.request.shortcuts != Shortcuts::None {
                self.skimmer = Some(Skimmer::new(archive.clone(), self.index.clone(), self.monitor));
            }
            let listing = self.candidates.listing();
            self.facts = survey::facts(listing, &self.index, Timestamp::now());
            let survey = Survey::new(&*archive, &self.index, listing, self.monitor);
            for info in ahead::of_other_servers(&survey, listing)? {
                self.facts.set_apart(&info.id, info.timeline);
            }
            self.has_index = true;
        }
        Ok(())
    }

    pub(super) fn open(&self, backup: &Control) -> Result<Arc<dyn Image>> {
        self.last_tried.replace(Some(backup.info.id.clone()));
        let mut last = self.last_opened.borrow_mut();
        match &*last {
            Some(image) if image.info().id == backup.info.id => Ok(image.clone()),
            _ => Ok(last.insert(Arc::new(self.candidates.open(backup)?)).clone()),
        }
    }

    pub(super) fn action(&self) -> Action {
        let Request { target, purpose, action, .. } = self.request;
        let has_stop = target.as_ref().is_some_and(|target| *target != Target::Latest);
        let pauses = has_stop && *purpose != Purpose::Mount;
        action.unwrap_or(if pauses { Action::Pause } else { Action::Promote })
    }

    /// What was asked, from this backup and as yet with none of the archive's WAL.
    pub(super) fn plan_from(&self, image: Arc<dyn Image>, goal: Goal) -> Plan {
        Plan {
            request: self.request.clone(),
            target: self.target.clone(),
            goal,
            action: self.action(),
            archive: self.archive.clone(),
            listing: self.has_index.then(|| self.index.clone()),
            ..Plan::of_image(image)
        }
    }

    pub(super) fn unreachable(&self, why: impl Into<String>, hint: impl Into<String>) -> Error {
        Error::Unreachable { target: self.target.to_string(), why: why.into(), hint: hint.into() }
    }

    pub(super) fn foreign(&self, why: String) -> Error {
        let hint =
            "choose another backup with -i; `pgthaw validate` marks this one, so that it is passed over";
        self.unreachable(why, hint)
    }

    /// What the user has asked, about this moment.
    pub(super) fn question(&self, moment: Moment) -> Question {
        Question { moment, timeline: self.request.timeline, backup: self.candidates.named().cloned() }
    }

    pub(super) fn choose(&mut self, question: &Question) -> Result<Choice> {
        if let Some(archive) = self.archive.as_deref() {
            let survey = Survey::new(archive, &self.index, self.candidates.listing(), self.monitor);
            survey.inform(&mut self.facts, question)?;
        }
        choose(&self.facts, question).map_err(|refusal| self.unreachable(refusal.why, refusal.hint))
    }

    fn plan_for_newest_backup(&mut self) -> Result<Plan> {
        let question = self.question(Moment::NewestBackup);
        loop {
            let names_timeline = !matches!(self.request.timeline, None | Some(Timeline::Current));
            if names_timeline || is_newest_in_doubt(&self.facts, &question) {
                self.read_index()?;
            }
            let mut choice = self.choose(&question)?;
            let Some(id) = choice.backups.first() else { return Err(self.too_early(Some(choice.line))) };
            let plan = self.plan_for_end_of(self.candidates.listing().get(id)?)?;
            if plan.is_diverged && !self.facts.is_diverged(id) {
                self.read_index()?;
                self.facts.set_apart(id, plan.image.info().timeline);
                continue;
            }
            if plan.image.info().stream && !plan.is_continued && self.read_index_for_second_choice() {
                continue;
            }
            choice.reasons.push(self.backup_reason(id, "has the newest data on that history"));
            return Ok(conclude(plan, choice));
        }
    }

    fn has_choice_of_backups(&self) -> bool {
        self.candidates.named().is_none() && self.candidates.listing().usable().nth(1).is_some()
    }

    /// Where the archive lacks the end of the newest backup, the rest of it may show that backup to be a copy's. Returns
    /// whether the choice must be made again. The backup itself needs no archive, so a failure is only a warning.
    fn read_index_for_second_choice(&mut self) -> bool {
        if self.has_index || !self.has_choice_of_backups() {
            return false;
        }
        if let Err(error) = self.read_index_if_present() {
            tracing::warn!("cannot compare the newest backup with the archive: {error}");
        }
        self.has_index
    }

    /// How the archive's WAL on a STREAM backup's timeline relates to the end of the backup's own.
    fn link_of(&self, image: &dyn Image) -> Result<Link> {
        match self.archive.as_deref() {
            Some(archive) if image.info().stream => link_at_end(image, archive, self.monitor),
            _ => Ok(Link::Unknown),
        }
    }

    /// A mount of a backup's end takes nothing from the archive, so it looks there only to choose among backups.
    fn link_for_end(&self, image: &dyn Image) -> Result<Link> {
        let is_mount = self.request.purpose == Purpose::Mount;
        if is_mount && !self.has_choice_of_backups() {
            return Ok(Link::Unknown);
        }
        match self.link_of(image) {
            Err(Error::Catalog(error)) if is_mount => {
                tracing::warn!("cannot compare backup {} with the archive: {error}", image.info().id);
                Ok(Link::Unknown)
            }
            other => other,
        }
    }

    pub(super) fn backup_reason(&self, id: &BackupId, why: &str) -> String {
        let why = if self.candidates.named().is_some() { "was named" } else { why };
        format!("The backup is {id}: it {why}")
    }

    pub(super) fn plan_for_end_of(&self, backup: &Control) -> Result<Plan> {
        self.plan_for_end_of_image(self.open(backup)?)
    }

    fn plan_for_end_of_image(&self, image: Arc<dyn Image>) -> Result<Plan> {
        let info = image.info();
        let mut plan = self.plan_from(image.clone(), Goal::BackupEnd);
        let link = self.link_for_end(&*image)?;
        plan.is_continued = link == Link::Continues;
        plan.is_diverged = link == Link::Differs || self.facts.is_diverged(&info.id);
        if info.stream && plan.action != Action::Pause {
            return Ok(plan);
        }
        let findings = if info.stream {
            let own = ImageWal::new(&*image);
            let path = WalPath { info, history: &plan.history, own: &[&own], archive: None };
            search(&path, &control_of(&*image)?, Aim::at(&Target::Immediate), None, self.monitor)?.1
        } else {
            let path = WalPath::archived(info, &plan.history, self.needed_archive()?);
            match backup_wal(&path, &control_of(&*image)?, self.monitor)? {
                BackupWal::Whole(findings) => *findings,
                BackupWal::Lacking(why) => return Err(self.unreachable(why, "choose another backup with -i")),
                BackupWal::Foreign(why) => return Err(self.foreign(why)),
            }
        };
        plan.ensure_pause(findings.snapshot(), info.last_record_lsn);
        Ok(Plan { segments: findings.segments, ..plan })
    }

    fn needed_archive(&self) -> Result<&dyn WalArchive> {
        let why = "a backup file comes with no WAL archive";
        let hint = "name its catalog with -B and its id with -i";
        self.archive.as_deref().ok_or_else(|| self.unreachable(why, hint))
    }

    /// The way to the target itself, through the archive.
    pub(super) fn route(&mut self) -> Result<(Route, Choice)> {
        self.read_index()?;
        self.check_history_files(self.needed_archive()?)?;
        loop {
            let (mut route, choice) = match self.target {
                Target::Time(time) => self.route_to_moment(Moment::At(time)),
                Target::Latest | Target::Immediate => self.route_to_moment(Moment::End),
                Target::Xid(_) | Target::Lsn(_) | Target::Name(_) => self.route_to_mark(),
            }?;
            self.shorten(&mut route)?;
            if self.is_sound(&route)? {
                return Ok((route, choice));
            }
            // A segment has been damaged since it was indexed. Reading them all tells which, and what can still be reached.
            self.skimmer = None;
        }
    }

    fn route_to_moment(&mut self, moment: Moment) -> Result<(Route, Choice)> {
        let question = self.question(moment);
        let target = self.target.clone();
        let aim = Aim { exclusive: self.request.exclusive, ..Aim::at(&target) };
        if question.admitted(&self.facts).next().is_none() {
            return Err(self.too_early(None));
        }
        'choice: loop {
            let mut choice = self.choose(&question)?;
            if choice.line.is_diverged {
                return Err(self.diverged(choice.line));
            }
            for id in choice.backups.clone() {
                match self.attempt_with_heirs(&id, &choice, aim)? {
                    Attempt::Found(route) => {
                        if route.ending != Ending::Target && self.finds_rollback(choice.line, moment)? {
                            continue 'choice;
                        }
                        let why = "is the newest on that history before the target";
                        choice.reasons.push(self.backup_reason(&id, why));
                        return Ok((*route, choice));
                    }
                    Attempt::Blocked(_, error) => return Err(error),
                    Attempt::Differs => {
                        self.facts.set_apart(&id, choice.line.timeline);
                        continue 'choice;
                    }
                    Attempt::TooEarly | Attempt::Absent(_) => {}
                }
            }
            return Err(self.too_early(Some(choice.line)));
        }
    }

    /// Where the archive ends before the moment, the next backup may show that the server had been rolled back.
    fn finds_rollback(&mut self, line: Line, moment: Moment) -> Result<bool> {
        let next = self.facts.first_after(line, moment.time()).filter(|next| next.is_usable);
        let Some(id) = next.map(|next| next.id.clone()) else { return Ok(false) };
        let differs = self.link_of(&*self.open(self.candidates.listing().get(&id)?)?)? == Link::Differs;
        if differs {
            self.facts.set_apart(&id, line.timeline);
        }
        Ok(differs)
    }

    /// Where the WAL gives out, tries the timelines that fork later. A primary that crashes never archives its last
    /// segment, but the timeline that forks from it begins with a copy of that.
    fn attempt_with_heirs(&self, id: &BackupId, choice: &Choice, aim: Aim<'_>) -> Result<Attempt> {
        let attempt = self.attempt(id, &self.facts.history(choice.line), aim)?;
        if self.request.is_for_lasting_replica() {
            // It would have to follow that timeline, and gets the segment from its primary anyway.
            return Ok(attempt);
        }
        let Some(reached) = attempt.end_of_wal() else { return Ok(attempt) };
        let forks = choice.heirs.iter().map(|heir| (fork_of(&self.facts.history(*heir)), *heir));
        let Some((fork, heir)) = forks.max().filter(|(fork, _)| *fork > reached) else { return Ok(attempt) };
        Ok(match self.attempt(id, &self.facts.history(heir), Aim { limit: fork, ..aim })? {
            Attempt::Found(mut route) => {
                if route.ending == Ending::Archive {
                    route.ending = Ending::KnownWal;
                }
                Attempt::Found(route)
            }
            blocked @ Attempt::Blocked(..) if matches!(self.target, Target::Time(_)) => blocked,
            _ => attempt,
        })
    }

    /// A timeline whose history file is lost or damaged may be the one that production moved to.
    fn check_history_files(&self, archive: &dyn WalArchive) -> Result<()> {
        let is_reachable = |timeline: &TimelineId| {
            let branch = self.facts.branch(Line::archived(*timeline));
            branch.is_some_and(|branch| self.facts.backups.iter().any(|backup| backup.leads_to(branch)))
        };
        let newest_known = self.index.timelines().rfind(is_reachable);
        let newest_known = newest_known.max(self.facts.backups.iter().map(|backup| backup.timeline).max());
        for timeline in self.index.timelines().rev().take_while(|timeline| Some(*timeline) > newest_known) {
            let has_history = !self.index.history(timeline).ancestors.is_empty();
            if has_history && !self.index.is_history_contradicted(archive, timeline)? {
                continue;
            }
            let file = timeline.history_file_name();
            let message = format!("the archive has WAL of timeline {timeline}, but no intact {file}");
            match self.request.timeline {
                Some(Timeline::Latest) => {
                    return Err(self.unreachable(message, "put that file back, or name another timeline"));
                }
                None => tracing::warn!("{message}, so that timeline cannot be followed"),
                Some(_) => {}
            }
        }
        Ok(())
    }

    pub(super) fn diverged(&self, line: Line) -> Error {
        let admitted = self.facts.taken_on(line).find(|backup| self.question(Moment::End).admits(backup));
        let id = admitted.or(self.facts.taken_on(line).next()).map_or("", |backup| backup.id.as_str());
        let timeline = line.timeline;
        let why = format!(
            "the WAL of backup {id} differs from what the archive has under the same names: its server was \
             rolled back, or is a copy that stayed on timeline {timeline}"
        );
        let hint = format!(
            "-i {id} --recovery-target-stop=immediate gives that backup as it is, and \
             --recovery-target-timeline={timeline} without -i follows the archive"
        );
        self.unreachable(why, hint)
    }

    /// No backup that leads to `line` ends before the target.
    pub(super) fn too_early(&self, line: Option<Line>) -> Error {
        let question = self.question(Moment::End);
        let mut backups: Vec<_> = question.admitted(&self.facts).collect();
        if let Some(branch) = line.and_then(|line| self.facts.branch(line)) {
            backups.retain(|backup| backup.leads_to(branch));
        }
        let Some(Backup { id, since, stop_lsn, .. }) = backups.last() else {
            let name = line.map(|line| self.facts.name(line)).unwrap_or_default();
            let why = format!("no backup that could reach it lies on the history of {name}");
            let hint =
                "`pgthaw show --archive` lists the timelines, and --recovery-target-timeline selects one";
            return self.unreachable(why, hint);
        };
        let which = if backups.len() == 1 { &format!("backup {id}") } else { "every backup" };
        let hint = format!("the earliest point of backup {id} is {} (LSN {stop_lsn})", server_time(*since));
        self.unreachable(format!("{which} ends after it"), hint)
    }

    /// The plan that follows a route.
    pub(super) fn along(&self, route: Route, mut choice: Choice) -> Plan {
        self.report(&route);
        choice.warnings.extend(route.warnings.iter().cloned());
        let opens_at_the_end = matches!(self.request.purpose, Purpose::Restore | Purpose::Send)
            && self.request.action.is_none_or(|action| action == Action::Promote);
        let is_plain_restore =
            self.target == Target::Latest && (opens_at_the_end || self.request.is_for_lasting_replica());
        let goal = match route.ending {
            Ending::Archive if is_plain_restore => Goal::ArchiveEnd,
            Ending::KnownWal if is_plain_restore && route.findings.segments.is_empty() => Goal::BackupEnd,
            _ => Goal::Record(route.stop),
        };
        let info = route.image.info();
        if info.kind == Kind::Rolled {
            choice
                .reasons
                .push(format!("Recovery begins with {}, to which that was rolled forward", info.id));
        }
        let snapshot = route.findings.snapshot();
        let last = route.stop.lsn;
        let mut plan = self.plan_along(route, goal);
        plan.ensure_pause(snapshot, last);
        conclude(plan, choice)
    }

    pub(super) fn plan_along(&self, route: Route, goal: Goal) -> Plan {
        let Route { image, history, findings, .. } = route;
        // With a target, the server follows the timeline of the last segment. Without one it may go on, so it must know of
        // the timelines that have archived nothing yet.
        let timeline = match goal {
            Goal::Record(_) => findings.segments.last().map_or(image.info().timeline, |last| last.timeline),
            _ => history.timeline,
        };
        Plan {
            history: history.up_to(timeline),
            checksums: self
                .skimmer
                .as_ref()
                .map(|skimmer| skimmer.checksums(&findings.segments))
                .unwrap_or_default(),
            segments: findings.segments,
            times: findings.times,
            limits: findings.limits,
            tablespaces_created: findings.creations,
            is_diverged: false,
            ..self.plan_from(image, goal)
        }
    }
}

/// Logs the choice's warnings, and gives the plan its reasons.
pub(super) fn conclude(plan: Plan, choice: Choice) -> Plan {
    for warning in &choice.warnings {
        tracing::warn!("{warning}");
    }
    Plan { reasons: choice.reasons, ..plan }
}
