import warnings

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from sklearn.metrics import log_loss

from scikit_app.task import partition, regression

app = ClientApp()


@app.train()
def train(message, context):
    features, labels = partition(context.node_config["partition-id"])
    parameters = message.content["arrays"].to_numpy_ndarrays()
    model = regression(parameters, context.run_config["local-epochs"])
    # A few epochs are not meant to converge.
    with warnings.catch_warnings(action="ignore"):
        model.fit(features, labels)
    arrays = ArrayRecord([model.coef_, model.intercept_])
    metrics = MetricRecord({"num-examples": len(labels)})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@app.evaluate()
def evaluate(message, context):
    features, labels = partition(context.node_config["partition-id"])
    model = regression(message.content["arrays"].to_numpy_ndarrays())
    loss = log_loss(labels, model.predict_proba(features))
    metrics = MetricRecord({"loss": loss, "num-examples": len(labels)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
