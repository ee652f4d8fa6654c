"""Random programs in the subset: helpers, branches, loops, arrays, packs, and now and then a division by zero.

They keep the duties that the subset leaves to a kernel: indices stay in range, and ints stay small.
"""

import random

ROWS, COLUMNS = 3, 8
RECORDS = """
class Tally(Figures):
    x: float = 0.0

class Data(Record):
    m: Matrix
    table: IndexTable
    tally: Tally
    flag: bool

WEIGHTS, STEPS = (0.1, -2.0, 7.5), (2, -1, 0)
"""
VARIABLES = {"int": ("i", "j"), "float": ("x", "y"), "bool": ("b",), "pack": ("p", "q")}
CONSTANTS = {
    "int": ("3", "-4", "1", "len(data.m)", "data.table.shape[1]", "data.m[1:].size"),
    "float": ("0.3", "-2.0", "0.0", "math.pi", "data.tally.x", "math.inf"),
    "bool": ("data.flag", "True", "(x < y)", "(i != j)"),
    "pack": ("splat(x)", "splat(0.7)"),
}
# Each {kind} stands for a random expression, and <a,b> for one of those words.
ROW, COLUMN = f"{{int}} % {ROWS}", f"<{{int}} % {COLUMNS},-1,-(1 + {{int}} % {COLUMNS})>"
ENTRY, COUNT, PACK = f"data.m[{ROW}, {COLUMN}]", f"data.table[{ROW}][{COLUMN}]", f"packed(data.m)[{ROW}, {{int}} & 1]"
EXPRESSIONS = {
    "int": (
        "({int} <+,-,&,|,^> {int})",
        "({int} * {int} % 1009)",
        "({int} <//,%> <4,3,-5,-1,(2 * j + 1),(2 * j + 1),(i % 4)>)",
        "({int} LEFT <2,{int} % 5>)",
        "({int} RIGHT <2,64,abs({int})>)",
        "({bool} + {int})",
        "({int} if <{bool},{float},{int}> else {int})",
        "<min,max>({int}, {int})",
        "<abs,->({int})",
        "(int({float}) % 97)",
        "STEPS[{int} % 3]",
        COUNT,
    ),
    "float": (
        "({float} <+,-,*> <{float},{float},{int},{bool}>)",
        "(<{float},{int}> / <(y * {float}),(j * {int})>)",  # a known zero would be refused
        "<min,max>({float}, {float}, {float})",
        "({float} <or,and> {float})",
        "({float} if {bool} else float({int}))",
        "<abs,-,math.sqrt>({float})",
        "total({pack})",
        "WEIGHTS[-({int} % 3)]",
        f"data.m[{ROW}, {{int}} % 4 :][1]",
        ENTRY,
    ),
    "bool": (
        "({float} <LESS,LESS=,==,!=,MORE,MORE=> {float} LESS= {int})",
        "({int} <LESS,==,MORE=> {int})",
        "({bool} <and,or,&,|,^> {bool})",
        "(not <{bool},{int},{float}>)",
        "any_true({pack} MORE {float})",
    ),
    "pack": (
        "({pack} <+,-,*,/> <{pack},{float},{int}>)",
        "({float} <-,/> {pack})",
        "select(<~,>({pack} LESS {pack}) <&,|> ({pack} != {float}), {pack}, {pack})",
        "<sqrt,absolute,abs,rint,->({pack})",
        "as_floats(as_bits(rint(splat({int}))) <^,|> (as_bits(splat(0.7)) RIGHT <12,70,(12 + {int} % 60)>))",
        PACK,
    ),
}
STATEMENTS = (
    "<i,j> = {int} % 201 - 100",
    "<x,y> <=,+=,*=,/=> {float}",
    "b <=,&=,|=> {bool}",
    "<p,q> <=,+=,-=,= q => {pack}",
    "x, y, i, j = y, {float}, j, i",
    f"{ENTRY} <=,-=,/=> {{float}}",
    f"{COUNT} <= {{int}} % 50,%= j + 3,//= 2 * i + 1,^= i>",
    f"i, {ENTRY} = j, {{float}}",
    f"{PACK} <=,+=> {{pack}}",
    "data.tally.x <=,+=> {float}",
)
LOOPS = (
    "for <i,j,_> in range({int} % 4):",
    "for <i,j> in range({int} % 5, {int} % 5 - 2, <-1,-2,2,(j | 1)>):",
    "for <x,y> in <WEIGHTS,data.m[1][5:]>:",
)
SIGNS = {"LESS": "<", "MORE": ">", "LEFT": "<<", "RIGHT": ">>"}


class _Writer:
    def __init__(self, seed):
        self.rng, self.helpers, self.loops = random.Random(seed), [], 0

    def fill(self, template, depth):
        while "<" in template:
            before, _, rest = template.partition("<")
            choices, _, after = rest.partition(">")
            template = before + self.rng.choice(choices.split(",")) + after
        while "{" in template:
            before, _, rest = template.partition("{")
            kind, _, after = rest.partition("}")
            template = before + self.expression(kind, depth) + after
        return template

    def expression(self, kind, depth):
        if not depth or self.rng.random() < 0.15:
            text = self.rng.choice(2 * VARIABLES[kind] + CONSTANTS[kind])
            return text.replace("<", "LESS")
        if kind != "bool" and self.helpers and self.rng.random() < 0.1:
            call = f"{self.rng.choice(self.helpers)}(data, {{int}} % 99, j, {{float}}, y)"
            return self.fill(f"{call}[{('int', 'float', 'pack').index(kind)}]", depth - 1)
        return self.fill(self.rng.choice(EXPRESSIONS[kind]), depth - 1)

    def block(self, depth, result, in_loop=False):
        lines = []
        for _ in range(self.rng.randint(1, 3) + 2 * (depth == 2)):
            lines += self.statement(depth, result, in_loop)
        return [f"    {line}" for line in lines]

    def statement(self, depth, result, in_loop):
        form = self.rng.choice(["plain"] * 4 + ["if", "for", "while"] * bool(depth) + ["leave"] * (depth < 2))
        if form == "plain":
            return [self.fill(self.rng.choice(STATEMENTS), 2)]
        if form == "leave":
            way = self.rng.choice([f"return {result}", *["break", "continue"] * in_loop])
            return [self.fill(f"if {{bool}}: {way}", 2)]
        if form == "if":
            heads = [self.fill("if {bool}:", 2), *self.rng.choice([[], ["else:"], ["elif b:", "else:"]])]
            return [line for head in heads for line in (head, *self.block(depth - 1, result, in_loop))]
        self.loops += 1
        n = f"n{self.loops}"
        counted = [f"{n} = 0", self.fill(f"while {n} LESS 3 and {{bool}}:", 1), f"    {n} += 1"]
        head = [self.fill(self.rng.choice(LOOPS), 1)] if form == "for" else counted
        return [*head, *self.block(depth - 1, result, True)]

    def function(self, name, result, annotation):
        head = f"def {name}(data: Data, i: int, j: int, x: float, y: float){annotation}:"
        start = "    b, p, q = x != y, splat(y), packed(data.m)[0, 0]"
        return "\n".join([head, start, *self.block(2, result), f"    return {result}", ""])


def program(seed):
    """The text of a module, whose function `f` is a kernel."""
    writer, functions = _Writer(seed), []
    for name in ("g", "h")[: seed % 3]:
        functions.append(writer.function(name, "i, x, p", ""))
        writer.helpers.append(name)
    keep = "def kept(data, p, q, y):\n    packed(data.m)[2, 0], packed(data.m)[2, 1], data.m[1, 0] = p, q, y\n"
    functions += [
        keep + "    return 0\n",
        writer.function("f", "kept(data, p, q, y) + x + 1000 * i + j + b", " -> float"),
    ]
    text = "\n".join([RECORDS, *functions])
    for word, sign in SIGNS.items():
        text = text.replace(word, sign)
    return text
