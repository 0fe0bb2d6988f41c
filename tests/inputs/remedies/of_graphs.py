"""Refusals of the tables and potentials of any other graph."""

from tests.inputs.remedies.cases import change, give, refusal

EDGE = "source,target\n1,2\n"
NODES = "node,observed\n1,a\n2,b\n"
PRIORS = "node,prior_a,prior_b\n1,0.2,0.8\n2,0.5,0.5\n"
POTENTIAL = "[[2, 1], [1, 2]]"


def bad_nodes(nodes, *remedies, flags=""):
    return refusal(*remedies, edges=EDGE, nodes=nodes, flags=flags)


def bad_potential(potential, words):
    fix = change(words, potentials=POTENTIAL)
    return refusal(fix, edges=EDGE, nodes=NODES, potentials=potential)


def typed_path(types):
    return "source,target,type\n" + "".join(f"{n},{n + 1},{name}\n" for n, name in enumerate(types))


REFUSALS = {
    "no edges": refusal(change("export it again", edges=EDGE), edges="source,target\n"),
    "no nodes": bad_nodes("node,observed\n", change("export it again", nodes=NODES)),
    "genuine nodes": bad_nodes(NODES, change("Leave it out", "="), flags="--unlabelled-genuine"),
    "two edges": refusal(
        give("--repeats first"),
        give("--repeats last"),
        change("Remove one", edges=typed_path("x")),
        edges=typed_path("x") + "1,0,y\n",
    ),
    "many types": refusal(
        give("--column type="),
        change("Merge some", edges=typed_path(n % 5 for n in range(129))),
        edges=typed_path(range(129)),
        rows=129,
    ),
    "types alike": refusal(
        change("Spell them alike", edges=typed_path("xx")),
        change("--potentials", potentials='{"x": 0.9, "X": 0.8}'),
        edges=typed_path("xX"),
        rows=2,
    ),
    "other ids": bad_nodes(
        "node,observed\nx,a\ny,b\n", change("spell their ids alike", nodes=NODES)
    ),
    "another spelling": refusal(
        change("Use one spelling", edges=EDGE),
        change("its own row", nodes=NODES + "2.0,b\n"),
        edges="source,target\n1,2.0\n1,1\n",
        nodes=NODES,
    ),
    "one class listed": bad_nodes(
        NODES, change("2 to 256 distinct", "=--classes a,b"), flags="--classes a"
    ),
    "unlisted class": bad_nodes(
        NODES,
        change("change --classes", "=--classes a,b,c"),
        change("Correct it", nodes=NODES.replace(",b", ",c")),
        flags="--classes a,c",
    ),
    "yes and no": bad_nodes(
        "node,observed,label\n1,yes,a\n2,no,b\n",
        give("--classes yes,no,a,b", "--classes"),
        change("each observed node's class", nodes="node,observed,label\n1,a,a\n2,,b\n"),
    ),
    "no classes": bad_nodes(
        NODES.replace("observed", "seen"),
        give("--column observed=seen", "--column observed=NAME"),
        give("--classes a,b", "--classes"),
        change("add prior_<class> columns", nodes=PRIORS),
    ),
    "classes alike": bad_nodes(
        NODES + "3,A\n",
        give("--classes a,b,A", "--classes"),
        change("Spell them alike", nodes=NODES + "3,a\n"),
    ),
    "two priors": bad_nodes(
        "node,prior_a,prior a\n1,.5,.5\n",
        change("remove one", "--classes a,b", nodes="node,prior_a\n1,.5\n"),
    ),
    "prior of no class": bad_nodes(
        PRIORS,
        change("change --classes", "=--classes a,b"),
        change("Rename it", nodes=PRIORS.replace("_b", "_c")),
        flags="--classes a,c",
    ),
    "class without a prior": bad_nodes(
        "node,prior_a,prior_b,label\n1,.5,.5,c\n",
        change("Add 'prior_c'", nodes="node,prior_a,prior_b,prior_c,label\n1,.5,.3,.2,c\n"),
        change("correct the cells", nodes="node,prior_a,prior_b,label\n1,.5,.5,b\n"),
    ),
    "incomplete prior": bad_nodes(
        PRIORS + "3,0.5,\n",
        change("Fill in all", nodes=PRIORS + "3,.5,.5\n"),
        change("or none", nodes=PRIORS + "3,,\n"),
    ),
    "zero prior": bad_nodes(
        PRIORS + "3,0,0\n", change("Give some class", nodes=PRIORS + "3,0,1\n")
    ),
    "observed against the prior": bad_nodes(
        "node,observed,prior_a,prior_b\n1,a,0,1\n",
        change("Correct one", nodes="node,observed,prior_a,prior_b\n1,b,0,1\n"),
    ),
    "contradiction": refusal(
        change("Correct the priors", nodes="node,prior_a,prior_b\n1,1,0\n2,1,0\n"),
        change("with small numbers", potentials="[[1, 1e-150], [1e-150, 1]]"),
        edges=EDGE,
        nodes="node,prior_a,prior_b\n1,1,0\n2,0,1\n",
        potentials="[[1, 0], [0, 1]]",
    ),
    "not JSON": bad_potential("[[2, 1],", "Write a matrix"),
    "wrong size": bad_potential("[[1]]", "2 rows of 2 numbers"),
    "negative": bad_potential("[[-1, 1], [1, 1]]", "none negative"),
    "several files": bad_potential({"a": POTENTIAL}, "give one file"),
    "classes as text": refusal(
        change("a list of class names", potentials='{"classes": ["a", "b"], "potentials": 0.8}'),
        edges=EDGE,
        potentials='{"classes": "a,b", "potentials": 0.8}',
    ),
    "other classes": refusal(
        change("Make them agree", "=--classes a,b"),
        edges=EDGE,
        potentials=f'{{"classes": ["a", "b"], "potentials": {POTENTIAL}}}',
        flags="--classes a,c",
    ),
    "type without a potential": refusal(
        give("--agreement 0.7", "--agreement"),
        change("Add one", potentials='{"x": 0.9, "y": 0.8}'),
        edges=typed_path("xy"),
        potentials='{"x": 0.9}',
        rows=2,
    ),
}
