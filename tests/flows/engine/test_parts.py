import asyncio
from typing import get_args

from sinoflow.flows import ct, pet
from sinoflow.flows.engine.patience import Patient
from sinoflow.flows.engine.showing import literal
from sinoflow.tasks.task import StageTask
from tests.flows import rig


def test_a_request_is_repeated_while_the_database_is_busy():
    bodies, answers, request = [], [], [{"body": b"form"}]

    async def app(scope, receive, send):
        bodies.append((await receive())["body"])
        await send({"status": 503 if len(bodies) < 3 else 201})

    async def receive():
        return request.pop()

    async def send(message):
        answers.append(message)

    asyncio.run(Patient(app)({"type": "http"}, receive, send))
    assert bodies == [b"form"] * 3 and answers == [{"status": 201}]


def test_text_for_the_dashboard_holds_no_markup():
    assert literal("![a](b)\n<i>") == r"\!\[a\]\(b\) \<i\>"


def test_the_forms_offer_every_stage():
    for module in ct, pet:
        stages = {task.stage.name for task in vars(module).values() if type(task) is StageTask}
        assert stages == set(get_args(module.StageName))


def test_a_run_with_no_server_at_hand_neither_starts_one_nor_imports_prefect(scan):
    program = (
        "import sys, psutil; from sinoflow import flows; flows.plan('helix');"
        "flows.run('helix', until='lut');"
        "sys.exit('prefect' in sys.modules or bool(psutil.Process().children()))"
    )
    with rig.process("-c", program, env={"SINOFLOW_PREFECT": ""}) as child:
        assert child.wait() == 0
