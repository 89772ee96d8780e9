//! The option `-j`, whose default depends on where the catalog is.

use std::marker::PhantomData;

use clap::{ArgMatches, Args, Command, FromArgMatches};
use pgthaw_catalog::parallel;

use super::place::is_on_s3;
use crate::values;

/// On S3, threads wait more than they compute.
const THREADS_ON_S3: usize = 10;

#[derive(Args)]
pub struct ThreadOption {
    /// How many threads to use [default: one for each core; 10 on S3]
    #[arg(short = 'j', long, value_name = "COUNT", value_parser = values::threads)]
    threads: Option<usize>,
}

/// The command's number of threads. `ThreadArgs<()>` reads it without declaring the option.
pub struct ThreadArgs<Declared = ThreadOption> {
    pub count: usize,
    declared: PhantomData<Declared>,
}

impl<Declared: Args> Args for ThreadArgs<Declared> {
    fn augment_args(command: Command) -> Command {
        Declared::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Declared::augment_args_for_update(command)
    }
}

impl<Declared> FromArgMatches for ThreadArgs<Declared> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let count = match matches.try_get_one("threads") {
            Ok(Some(typed)) => *typed,
            _ if is_on_s3(matches) => THREADS_ON_S3,
            _ => parallel::all_cores(),
        };
        Ok(Self { count, declared: PhantomData })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|updated| *self = updated)
    }
}

/// Options that the default depends on. A derived group takes its values out of the matches; this leaves them there.
pub struct Kept<T>(pub T);

impl<T: Args> Args for Kept<T> {
    fn augment_args(command: Command) -> Command {
        T::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        T::augment_args_for_update(command)
    }
}

impl<T: FromArgMatches> FromArgMatches for Kept<T> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        T::from_arg_matches(matches).map(Self)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.update_from_arg_matches(matches)
    }
}
