//! The instructions that compute a register from others, as the PTX manual defines them.

use super::{Lanes, WARP};

/// The most operands that an instruction reads.
pub const MAX_SOURCES: usize = 4;

/// The values of an instruction's operands. Those beyond its arity mean nothing.
pub type Sources<'a> = [&'a Lanes; MAX_SOURCES];

/// What an instruction computes, in all lanes at once.
pub struct Function {
    pub arity: usize,
    pub apply: fn(Sources, &mut Lanes),
}

/// A type that a register can be read or written as.
trait Value {
    fn from_bits(bits: u64) -> Self;
    fn to_bits(self) -> u64;
}

macro_rules! integer_value {
    ($integer:ty, $unsigned:ty) => {
        impl Value for $integer {
            fn from_bits(bits: u64) -> Self {
                bits as Self
            }

            fn to_bits(self) -> u64 {
                u64::from(self as $unsigned)
            }
        }
    };
}

integer_value!(u32, u32);
integer_value!(i32, u32);
integer_value!(u64, u64);

impl Value for bool {
    fn from_bits(bits: u64) -> bool {
        bits & 1 == 1
    }

    fn to_bits(self) -> u64 {
        self.into()
    }
}

/// Makes a [`Function`] of a closure for one lane.
macro_rules! each_lane {
    (|$($operand:ident: $kind:ty),+| $result:expr) => {
        Function {
            arity: [$(stringify!($operand)),+].len(),
            apply: |[$($operand,)+ ..], target| {
                for lane in 0..WARP {
                    $(let $operand = <$kind>::from_bits($operand[lane]);)+
                    target[lane] = Value::to_bits($result);
                }
            },
        }
    };
}

/// The function of an opcode, if it is one of those that the kernels use.
pub fn function(opcode: &str) -> Option<Function> {
    Some(match opcode {
        "mov.u32" | "cvt.u32.u64" | "cvt.u64.u32" => each_lane!(|a: u32| a),
        "mov.u64" | "cvta.to.global.u64" => each_lane!(|a: u64| a),
        "selp.b32" | "selp.u32" => each_lane!(|a: u32, b: u32, p: bool| if p { a } else { b }),
        "selp.b64" | "selp.u64" => each_lane!(|a: u64, b: u64, p: bool| if p { a } else { b }),

        "add.s32" => each_lane!(|a: i32, b: i32| a.wrapping_add(b)),
        "add.s64" => each_lane!(|a: u64, b: u64| a.wrapping_add(b)),
        "sub.s32" => each_lane!(|a: i32, b: i32| a.wrapping_sub(b)),
        "neg.s32" => each_lane!(|a: i32| a.wrapping_neg()),
        "mul.lo.s32" => each_lane!(|a: i32, b: i32| a.wrapping_mul(b)),
        "mul.lo.s64" => each_lane!(|a: u64, b: u64| a.wrapping_mul(b)),
        "mul.wide.u32" => each_lane!(|a: u32, b: u32| u64::from(a) * u64::from(b)),
        "min.s32" => each_lane!(|a: i32, b: i32| a.min(b)),
        "min.u32" => each_lane!(|a: u32, b: u32| a.min(b)),

        "and.b32" | "and.pred" => each_lane!(|a: u32, b: u32| a & b),
        "and.b64" => each_lane!(|a: u64, b: u64| a & b),
        "or.b32" | "or.pred" => each_lane!(|a: u32, b: u32| a | b),
        "or.b64" => each_lane!(|a: u64, b: u64| a | b),
        "xor.b32" => each_lane!(|a: u32, b: u32| a ^ b),
        "not.b32" => each_lane!(|a: u32| !a),
        "not.pred" => each_lane!(|p: bool| !p),

        "shl.b32" => each_lane!(|a: u32, by: u32| a.unbounded_shl(by)),
        "shl.b64" => each_lane!(|a: u64, by: u32| a.unbounded_shl(by)),
        "shr.u32" => each_lane!(|a: u32, by: u32| a.unbounded_shr(by)),
        "shr.s32" => each_lane!(|a: i32, by: u32| a.unbounded_shr(by)),
        "shf.r.wrap.b32" => each_lane!(|low: u32, high: u32, by: u32| {
            ((u64::from(high) << 32 | u64::from(low)) >> (by % 32)) as u32
        }),

        "brev.b32" => each_lane!(|a: u32| a.reverse_bits()),
        "clz.b32" => each_lane!(|a: u32| a.leading_zeros()),
        "bfind.shiftamt.u32" => each_lane!(|a: u32| if a == 0 { !0 } else { a.leading_zeros() }),
        "prmt.b32" => each_lane!(|a: u32, b: u32, selectors: u32| permute(a, b, selectors)),
        "bfi.b32" => each_lane!(|a: u64, b: u64, at: u32, len: u32| insert(a, b, at, len) as u32),
        "bfi.b64" => each_lane!(|a: u64, b: u64, at: u32, len: u32| insert(a, b, at, len)),

        "setp.eq.s32" => each_lane!(|a: i32, b: i32| a == b),
        "setp.ne.s32" => each_lane!(|a: i32, b: i32| a != b),
        "setp.lt.s32" => each_lane!(|a: i32, b: i32| a < b),
        "setp.lt.u32" => each_lane!(|a: u32, b: u32| a < b),
        "setp.le.u32" => each_lane!(|a: u32, b: u32| a <= b),
        "setp.gt.u32" => each_lane!(|a: u32, b: u32| a > b),
        "setp.ge.u32" => each_lane!(|a: u32, b: u32| a >= b),
        "setp.lt.u64" => each_lane!(|a: u64, b: u64| a < b),
        "setp.ge.u64" => each_lane!(|a: u64, b: u64| a >= b),
        _ => return None,
    })
}

/// Each nibble of `selectors` picks one of the eight bytes. Its top bit asks for the byte's sign.
fn permute(low: u32, high: u32, selectors: u32) -> u32 {
    let bytes = u64::from(high) << 32 | u64::from(low);
    let pick = |position: u32| {
        let selector = selectors >> (4 * position);
        let byte = (bytes >> (8 * (selector & 7))) as u8;
        if selector & 8 == 0 {
            byte
        } else {
            (byte.cast_signed() >> 7).cast_unsigned()
        }
    };
    u32::from_le_bytes([pick(0), pick(1), pick(2), pick(3)])
}

/// Replaces `len` bits of `base`, from bit `at` on, with the low bits of `field`.
fn insert(field: u64, base: u64, at: u32, len: u32) -> u64 {
    let (at, len) = (at & 0xFF, len & 0xFF);
    let mask = (!u64::MAX.unbounded_shl(len)).unbounded_shl(at);
    base & !mask | field.unbounded_shl(at) & mask
}
