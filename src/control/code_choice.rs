//! The flags that choose a code. They travel to the daemon as given, since only it knows the present code.

use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};

use super::{Failure, Outcome};
use crate::code::{Base, Code, CodeSpec, Diagonal, Outer};

#[derive(Clone, Debug, Default, PartialEq, Args, Serialize, Deserialize)]
pub(crate) struct CodeChoice {
    /// Data shards in a segment [for a new pool: the number of directories, less R]
    #[arg(long, value_name = "K")]
    pub data: Option<u8>,
    /// Parity shards in a segment: how many disks may fail [for a new pool: 2]
    #[arg(long, value_name = "R")]
    pub parity: Option<u8>,
    /// The base code [for a new pool: long]
    #[arg(long)]
    code: Option<BaseCode>,
    /// How parity shards get their cheap repair [for a new pool: piggyback]
    #[arg(long)]
    outer: Option<OuterCode>,
    /// Instances of the base code [for a new geometry: the number that makes a rebuild read least]
    #[arg(long, value_name = "S")]
    instances: Option<u8>,
    /// The diagonal that assigns piggybacks to parity shards [for a new pool: main]
    #[arg(long)]
    carriers: Option<Carriers>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
enum BaseCode {
    Long,
    Zigzag,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
enum OuterCode {
    Piggyback,
    Coupled,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
enum Carriers {
    Main,
    Minor,
}

impl CodeChoice {
    /// `present` with these flags applied, if that is an accepted code. The number of instances is kept only
    /// with the geometry and the construction that it was chosen for.
    pub fn applied_to(&self, present: CodeSpec) -> Outcome<CodeSpec> {
        let data = self.data.map_or(present.data, usize::from);
        let parity = self.parity.map_or(present.parity, usize::from);
        let base = match self.code {
            None => present.base,
            Some(BaseCode::Long) => Base::Long,
            Some(BaseCode::Zigzag) => Base::Zigzag,
        };
        let outer = match self.outer {
            None => present.outer,
            Some(OuterCode::Piggyback) => Outer::Piggyback,
            Some(OuterCode::Coupled) => Outer::Coupled,
        };
        let carriers = match (self.carriers, outer) {
            (Some(_), Outer::Coupled) => {
                return Err(Failure::usage(
                    "a coupled code has no piggybacks to carry. Leave out --carriers",
                ));
            }
            (None, Outer::Piggyback) => present.carriers,
            (None | Some(Carriers::Main), _) => Diagonal::Main,
            (Some(Carriers::Minor), _) => Diagonal::Minor,
        };
        let instances = match self.instances {
            Some(instances) => instances.into(),
            None if outer == Outer::Coupled => parity,
            None if (data, parity, outer) == (present.data, present.parity, present.outer) => {
                present.instances
            }
            None => CodeSpec::new(data, parity).instances,
        };
        let code = CodeSpec { base, outer, data, parity, instances, carriers };
        Code::new(code).map_err(|error| Failure::usage(error.to_string()))?;
        Ok(code)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_that_are_not_given_keep_their_values() {
        let present =
            CodeSpec { base: Base::Zigzag, instances: 3, carriers: Diagonal::Minor, ..CodeSpec::new(4, 3) };
        assert_eq!(CodeChoice::default().applied_to(present).unwrap(), present);
        let narrower = CodeChoice { parity: Some(2), ..CodeChoice::default() };
        assert_eq!(narrower.applied_to(present).unwrap(), CodeSpec { parity: 2, instances: 2, ..present });
    }

    #[test]
    fn coupled_code_gets_an_instance_for_each_new_parity() {
        let present = CodeSpec { outer: Outer::Coupled, ..CodeSpec::new(4, 2) };
        let wider = CodeChoice { parity: Some(3), ..CodeChoice::default() };
        assert_eq!(wider.applied_to(present).unwrap(), CodeSpec { parity: 3, instances: 3, ..present });
    }
}
