import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from huggingface_app.task import classifier, partition

app = ClientApp()


def received(message):
    model = classifier()
    model.load_state_dict(message.content["arrays"].to_torch_state_dict(), strict=True)
    return model


@app.train()
def train(message, context):
    model, batches = received(message), partition(context.node_config["partition-id"])
    optimiser = torch.optim.AdamW(
        model.parameters(), context.run_config["learning-rate"]
    )
    for batch in batches:
        optimiser.zero_grad()
        model(**batch).loss.backward()
        optimiser.step()
    metrics = MetricRecord({"num-examples": 16 * len(batches)})
    content = RecordDict(
        {"arrays": ArrayRecord(model.state_dict()), "metrics": metrics}
    )
    return Message(content, reply_to=message)


@app.evaluate()
def evaluate(message, context):
    batch = partition(context.node_config["partition-id"])[0]
    loss = received(message).eval()(**batch).loss.item()
    metrics = MetricRecord({"loss": loss, "num-examples": 16})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
