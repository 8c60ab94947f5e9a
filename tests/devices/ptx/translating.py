"""Turn one kernel's PTX into a C function, with a statement for each instruction.

An instruction that is not known here is an error. Approximate instructions become exact ones,
and subnormal numbers are never flushed to 0.
"""

import re
from collections import Counter
from typing import NamedTuple

_GAP = 256  # bytes between two shared arrays, which nobody owns

# An instruction's value, from its operands a, b and c.
_PLAIN = {
    **{"mov": "{a}", "cvta": "{a}", "neg": "-{a}", "abs": "({a} < 0 ? -{a} : {a})"},
    **{"add": "{a} + {b}", "sub": "{a} - {b}", "mul": "{a} * {b}", "mad": "{a} * {b} + {c}"},
    **{"div": "{a} / {b}", "rem": "{a} % {b}", "rcp": "1 / {a}"},
    **{"and": "{a} & {b}", "or": "{a} | {b}", "xor": "{a} ^ {b}", "not": "~{a}"},
    **{"min": "({a} < {b} ? {a} : {b})", "max": "({a} > {b} ? {a} : {b})"},
}
_OF_FLOATS = {"fma": "fma", "sqrt": "sqrt", "ex2": "exp2", "min": "fmin", "max": "fmax"}
_OF_FLOATS["abs"] = "fabs"
_ORDERS = {"eq": "==", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ORDERS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}


class Translation(NamedTuple):
    source: str
    n_registers: int
    shared_arrays: list[tuple[int, int]]  # where each starts and stops
    parameter_bytes: int


def translated(ptx):
    ptx = re.sub(r"//.*", "", ptx)
    header, _, body = ptx[ptx.index(".entry") :].partition("{")
    translator = _Translator(ptx)
    statements = (one.strip("{ \t\n\0") for one in re.sub(r"(\$\w+):", r"\1:;", body).split(";"))
    lines = [translator.statement(one.lstrip("}{ \t\n")) for one in statements]
    stops = "".join(f"case {i}: goto after_{i};" for i in range(1, translator.barriers + 1))
    source = '#include "machine.h"\nint thread(Register *r, int stop) {\n'
    source += f"switch (stop) {{ {stops} }}\n" + "\n".join(lines) + "\n}\n"
    (size,) = re.findall(r"\.param .*?\[(\d+)\]", header)
    return Translation(source, len(translator.registers), [*translator.shared.values()], int(size))


def _c_type(kind):
    return "u8" if kind == "pred" else kind.replace("b", "u")


def _bits(kind):
    return int(_c_type(kind)[1:])


class _Translator:
    def __init__(self, ptx):
        self.registers, self.shared, self.barriers, stop = {}, {}, 0, 0
        self._mentions = Counter(re.findall(r"%\w+", ptx))
        for kind, name, count in re.findall(
            r"\.shared \.align \d+ \.(\w+) (\w+)(?:\[(\d+)\])?", ptx
        ):
            start = (stop // _GAP + 2) * _GAP
            stop = start + int(count or 1) * _bits(kind) // 8
            self.shared[name] = start, stop

    def statement(self, text):
        if not text or text.startswith((".reg", ".pragma", ".shared")):
            return ""
        if text.endswith(":"):
            return f"{text[1:]};"
        negated, guard, op, rest = re.match(r"(?:@(!?)(%\w+)\s+)?(\S+)\s*(.*)", text, re.S).groups()
        name, *tags = op.replace(".ftz", "").split(".")
        operands = re.findall(r"\{.*?\}|\[.*?\]|[^,\s]+", rest)
        code = getattr(self, f"_{name}", self._plain)(name, tags, *operands)
        return f"if ({negated}{self._get(guard, 'pred')}) {{ {code} }}" if guard else code

    def _register(self, name):
        return f"r[{self.registers.setdefault(name, len(self.registers))}]"

    def _get(self, word, kind):
        kind = _c_type(kind)
        if word in ("%tid.x", "%ctaid.x"):
            return f"({kind}){word[1:-2]}"
        if word in self.shared:
            return f"({kind}){self.shared[word][0]}"
        if word.endswith("_param_0"):
            return "0"
        if word[:2] in ("0f", "0d"):
            return f"(Register){{0x{word[2:]}}}.{kind}"
        if word[0] in "-0123456789":
            return f"({kind}){int(word.rstrip('U'), 0) % 2**64}ul"
        assert "." not in word, f"the special register {word} is not known"
        return f"{self._register(word)}.{kind}"

    def _put(self, word, kind, value):
        """An integer fills its register, with its sign if it has one."""
        if kind == "pred":
            return f"{self._register(word)}.u8 = ({value}) & 1;"
        member = kind if kind[0] == "f" else "u64"
        return f"{self._register(word)}.{member} = ({_c_type(kind)})({value});"

    def _plain(self, name, tags, target, *operands):
        *modes, kind = tags
        known = {"rn", "lo", "approx", "to", "global"}
        values = [self._get(word, kind) for word in operands]
        if kind[0] == "f" and name in _OF_FLOATS and known.issuperset(modes):
            function = f"__builtin_{_OF_FLOATS[name]}{'f' * (kind == 'f32')}"
            return self._put(target, kind, f"{function}({', '.join(values)})")
        if (name, *tags) == ("fma", "rm", "f32"):
            return self._put(target, kind, f"fma_down({', '.join(values)})")
        if name in ("mul", "mad") and modes in (["wide"], ["hi"]):
            return self._long_product(modes[0], kind, target, *operands)
        if name not in _PLAIN or not known.issuperset(modes):
            raise NotImplementedError(".".join([name, *tags]))
        return self._put(
            target, kind, _PLAIN[name].format(**dict(zip("abc", values, strict=False)))
        )

    def _long_product(self, half, kind, target, a, b, c="0"):
        longest = "__int128" if kind[0] == "s" else "unsigned __int128"
        product = f"({longest}){self._get(a, kind)} * {self._get(b, kind)}"
        if half == "hi":
            return self._put(target, kind, f"({product} >> {_bits(kind)}) + {self._get(c, kind)}")
        wide = f"{kind[0]}{2 * _bits(kind)}"
        return self._put(target, wide, f"{product} + {self._get(c, wide)}")

    def _mov(self, name, tags, target, source):
        if "{" not in target + source:
            return self._plain(name, tags, target, source)
        (kind,), pieces = tags, re.findall(r"[%\w]+", target if "{" in target else source)
        bits = _bits(kind) // len(pieces)
        if "{" in source:
            placed = [
                f"(u64){self._get(w, f'u{bits}')} << {i * bits}" for i, w in enumerate(pieces)
            ]
            return self._put(target, kind, " | ".join(placed))
        puts = [self._put(word, f"u{bits}", f"all >> {i * bits}") for i, word in enumerate(pieces)]
        return f"{{ u64 all = {self._get(source, kind)}; {' '.join(puts)} }}"

    def _shl(self, name, tags, target, value, count):
        (kind,), count = tags, self._get(count, "u32")
        wide = f"(__int128){self._get(value, kind)}"  # so that a count past its width is no fault
        sign = "<<" if name == "shl" else ">>"
        return self._put(target, kind, f"{wide} {sign} ({count} < 64 ? {count} : 64)")

    _shr = _shl

    def _selp(self, _, tags, target, yes, no, condition):
        (kind,) = tags
        choice = f"{self._get(condition, 'pred')} ? {self._get(yes, kind)} : {self._get(no, kind)}"
        return self._put(target, kind, choice)

    def _setp(self, _, tags, target, left, right):
        order, kind = tags
        a, b = self._get(left, kind), self._get(right, kind)
        unordered = f"({a} != {a} || {b} != {b})"
        tests = {name: f"{a} {sign} {b}" for name, sign in _ORDERS.items()}
        tests["ne"] = f"{a} < {b} || {a} > {b}"
        tests |= {f"{name}u": f"{unordered} || {test}" for name, test in tests.items()}
        return self._put(
            target, "pred", (tests | {"nan": unordered, "num": f"!{unordered}"})[order]
        )

    def _cvt(self, _, tags, target, source):
        *modes, to, kind = tags
        if kind == "f16":
            return self._put(target, to, f"from_half({self._get(source, 'u16')})")
        forms = {"rn": "{}", "rni": "__builtin_rint({})", "rzi": "__builtin_trunc({})"}
        forms["sat"] = "__builtin_fmin(__builtin_fmax({}, 0), 1)"
        (mode,) = modes or ["rn"]
        return self._put(target, to, forms[mode].format(self._get(source, kind)))

    def _place(self, tags, address, count, writes):
        space, kind = tags[0], _c_type(tags[-1])
        base, _, offset = address[1:-1].partition("+")
        width = {"shared": "u32", "global": "u64", "param": "u64"}[space]
        at = f"({width})({self._get(base, width)} + {offset or 0})"
        if space == "param":
            return f"{kind} *at = ({kind} *)(parameters + {at});"
        return f"{kind} *at = in_{space}({at}, {count * _bits(kind) // 8}, {writes});"

    def _ld(self, _, tags, targets, address):
        words = re.findall(r"[%\w]+", targets)
        if len(words) == 4 and self._mentions[words[-1]] == 1:
            words.pop()  # the compiler loads three aligned values as four
        loads = " ".join(self._put(word, tags[-1], f"at[{i}]") for i, word in enumerate(words))
        return f"{{ {self._place(tags, address, len(words), 0)} {loads} }}"

    def _st(self, _, tags, address, sources):
        words = re.findall(r"[-%\w]+", sources)
        stores = " ".join(f"at[{i}] = {self._get(w, tags[-1])};" for i, w in enumerate(words))
        return f"{{ {self._place(tags, address, len(words), 1)} {stores} }}"

    def _bar(self, *_):
        self.barriers += 1
        return f"return {self.barriers}; after_{self.barriers}:;"

    def _bra(self, _, tags, label):
        return f"goto {label[1:]};"

    def _ret(self, *_):
        return "return -1;"
